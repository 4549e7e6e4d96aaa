package redisfile

import (
	"fmt"
	"slices"
	"strings"

	"winnow/internal/resp"
)

// manifestSuffix ends the name of the file that lists the parts of a log, from Redis 7 on.
const manifestSuffix = ".manifest"

// parseManifest returns the names of a log's parts, in the order in which to read them.
// Each line is pairs of words, such as "file appendonly.aof.1.base.rdb seq 1 type b".
func parseManifest(text string) ([]string, error) {
	var bases, increments []string
	for i, line := range strings.Split(strings.TrimPrefix(text, "\ufeff"), "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		name, kind := parseManifestLine(line)
		switch {
		case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
			return nil, damaged(fmt.Sprintf("line %d names no file of its directory", i+1))
		case slices.Contains(bases, name) || slices.Contains(increments, name):
			return nil, damaged(fmt.Sprintf("line %d names a file for the second time", i+1))
		case kind == "b":
			bases = append(bases, name)
		case kind == "i":
			increments = append(increments, name)
		case kind != "h": // a part that a rewrite has replaced
			return nil, damaged(fmt.Sprintf("line %d has the unknown type %.20q", i+1, kind))
		}
	}
	switch {
	case len(bases) > 1:
		return nil, damaged("it lists several base files")
	case len(bases)+len(increments) == 0:
		return nil, damaged("it lists no file")
	}
	return append(bases, increments...), nil
}

// parseManifestLine returns no name for a malformed line.
func parseManifestLine(line string) (name, kind string) {
	words, ok := resp.SplitWords(line)
	if !ok || len(words)%2 != 0 {
		return "", ""
	}
	for pair := range slices.Chunk(words, 2) {
		switch strings.ToLower(pair[0]) {
		case "file":
			name = pair[1]
		case "type":
			kind = pair[1]
		}
	}
	return name, kind
}
