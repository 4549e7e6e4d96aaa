package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
)

// refuseRedisNode stops a first start in the place of one node of a Redis Cluster. winnow cannot join
// Redis's nodes, so it would import a share of the keys, and a new cluster would answer "not there" for the rest.
func refuseRedisNode(settings map[string]string, nodesFile string) error {
	inCluster, _ := parseBool(strings.TrimSpace(settings["cluster-enabled"]))
	if !inCluster || holdsData(settings["dir"]) {
		return nil
	}
	if !filepath.IsAbs(nodesFile) {
		nodesFile = filepath.Join(settings["dir"], nodesFile)
	}
	text, err := readText(nodesFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("cannot tell whether dir belongs to a Redis Cluster: %w", err)
	case countPrimaries(string(text)) > 1:
		return fmt.Errorf("%s shows that dir holds one share of a Redis Cluster, whose nodes winnow cannot join: "+
			"start winnow's cluster on other directories and copy the keys with winnow migrate, or delete that file if the cluster is empty", nodesFile)
	}
	return nil
}

// countPrimaries reads lines in the form of CLUSTER NODES, whose third word is a node's flags.
func countPrimaries(nodes string) (n int) {
	for line := range strings.Lines(nodes) {
		if words := strings.Fields(line); len(words) > 2 && strings.Contains(words[2], "master") {
			n++
		}
	}
	return n
}
