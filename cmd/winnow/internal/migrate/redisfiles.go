package migrate

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"winnow/commands"
	"winnow/internal/glob"
	"winnow/internal/redisfile"
)

// redisNames are what Redis calls its files unless it is told otherwise.
var redisNames = redisfile.Names{Snapshot: "dump.rdb", Log: "appendonly.aof", LogDir: "appendonlydir"}

// findRedisSource takes one of Redis's files, the directory of its log, or its dir.
func findRedisSource(path string, isDir bool) (redisfile.Source, error) {
	if !isDir {
		return fileSource(path)
	}
	names := redisNames
	if redisfile.IsLogDir(path) {
		names.LogDir = "."
	}
	snapshot, log, err := redisfile.Find(path, names)
	switch {
	case err != nil:
		return redisfile.Source{}, err
	case snapshot != "" && log != "":
		return redisfile.Source{}, fmt.Errorf("%s holds both a snapshot and a log, and either may be the older: name %s or %s", path, snapshot, log)
	case snapshot != "":
		return redisfile.Source{Path: snapshot}, nil
	case log != "":
		return redisfile.Source{Path: log, IsLog: true}, nil
	}
	return redisfile.Source{}, fmt.Errorf("%s holds no backup, and no dump.rdb, appendonlydir or appendonly.aof of Redis's", path)
}

// fileSource takes any file for a log, unless it is named like a snapshot. A log may
// start with a snapshot, so no other name can make the commands behind one go unread.
func fileSource(path string) (redisfile.Source, error) {
	extension := filepath.Ext(path)
	start, err := startOf(path)
	switch {
	case err != nil:
		return redisfile.Source{}, err
	case extension == ".winnow":
		return redisfile.Source{}, fmt.Errorf("%s is one of winnow's files: name its directory", path)
	case isLogPart(path):
		return redisfile.Source{}, fmt.Errorf("%s is only a part of Redis's log: name its directory, %s", path, filepath.Dir(path))
	case start == "":
		return redisfile.Source{}, fmt.Errorf("%s is empty", path)
	case strings.HasPrefix(start, gzipMagic):
		return redisfile.Source{}, fmt.Errorf("%s is compressed: gunzip it first", path)
	case extension != ".manifest" && !redisStart.MatchString(start):
		return redisfile.Source{}, fmt.Errorf("%s is neither a snapshot nor a log of Redis's", path)
	}
	return redisfile.Source{Path: path, IsLog: extension != ".rdb"}, nil
}

const gzipMagic = "\x1f\x8b"

// redisStart matches the start of a snapshot, of a command, or of a log's comment on the time.
var redisStart = regexp.MustCompile(`^(REDIS\d|VALKEY\d|\*\d|#TS:)`)

// startOf returns the first bytes of a file.
func startOf(path string) (string, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() { // Opening a pipe could wait for ever.
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	start, err := io.ReadAll(io.LimitReader(file, 16))
	return string(start), err
}

func isLogPart(path string) bool {
	base, _ := filepath.Match("*.[0-9]*.base.*", filepath.Base(path)) // The patterns are well formed.
	increment, _ := filepath.Match("*.[0-9]*.incr.aof", filepath.Base(path))
	return (base || increment) && redisfile.IsLogDir(filepath.Dir(path))
}

func (m *migration) copyRedisFiles(ctx context.Context, source redisfile.Source) error {
	var imported commands.Imported
	l, err := m.readFiles(ctx, source.Path, func(l *local) (err error) {
		imported, err = l.engine.Import(source, l.config)
		return err
	})
	if err != nil {
		return err
	}
	defer l.close()
	if err := m.reportOmissions(imported); err != nil {
		return err
	}
	return m.copyServer(ctx, l.server(source.Path), nil)
}

func (m *migration) reportOmissions(imported commands.Imported) error {
	match, err := glob.Compile(m.Match)
	if err != nil {
		return fmt.Errorf("--match: %w", err)
	}
	named := imported.Others.Named()
	for _, other := range named {
		switch k := (key{db: other.DB, name: other.Name, typeName: other.Type}); {
		case !match.Match(k.name):
		case k.typeName == valkeyBloom:
			m.report.refuse(k, errValkeyBloom)
		default:
			m.report.otherType(k)
		}
	}
	if unnamed := imported.Others.Count() - int64(len(named)); unnamed > 0 {
		if imported.ValkeyBloom {
			return fmt.Errorf("--from %s has filters of valkey-bloom's among too many other keys to name them: migrate from a server that has loaded it", m.Path)
		}
		m.report.note(fmt.Sprintf("At least %d more keys were not copied, because they are not filters or sketches.", unnamed))
	}
	if imported.TornBytes > 0 {
		m.report.note(fmt.Sprintf("The log ends in an unfinished command or transaction of %d bytes, which was left out, as Redis does.", imported.TornBytes))
	}
	return nil
}
