package redisfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// maxManifest is far more than a manifest's few lines.
const maxManifest = 1 << 20

// Names are Redis's settings dbfilename, appendfilename and appenddirname.
type Names struct{ Snapshot, Log, LogDir string }

// A Source is a snapshot or a log.
type Source struct {
	// Path is that of the snapshot, of the log's manifest, or of a log that is one file.
	Path  string
	IsLog bool
}

// Find returns the paths of the snapshot and of the log that Redis has left in dir. Either may be empty.
func Find(dir string, names Names) (snapshot, log string, _ error) {
	snapshot, err := ifExists(filepath.Join(dir, names.Snapshot))
	if err != nil {
		return "", "", err
	}
	log, err = findManifest(filepath.Join(dir, names.LogDir), names.Log)
	if log == "" && err == nil {
		log, err = ifExists(filepath.Join(dir, names.Log))
	}
	return snapshot, log, err
}

// ifExists takes a link that leads nowhere for a file, so that opening it fails.
func ifExists(path string) (string, error) {
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return path, err
}

// findManifest returns the manifest of the log of that name, or else the only one. It
// returns no path if dir is empty or absent, and an error if dir holds only other files.
func findManifest(dir, logName string) (string, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(entries) == 0 {
		return "", nil
	} else if err != nil {
		return "", err
	}
	var manifests []string
	for _, e := range entries {
		switch name := e.Name(); {
		case name == logName+manifestSuffix:
			return filepath.Join(dir, name), nil
		case isManifest(name):
			manifests = append(manifests, name)
		}
	}
	if len(manifests) != 1 {
		return "", fmt.Errorf("%s has no %s%s to say which of its files make up Redis's log", dir, logName, manifestSuffix)
	}
	return filepath.Join(dir, manifests[0]), nil
}

// isManifest leaves out one that Redis had not finished writing.
func isManifest(name string) bool {
	return strings.HasSuffix(name, manifestSuffix) && !strings.HasPrefix(name, "temp-")
}

// IsLogDir reports whether dir holds a manifest, and so is the directory of a log.
func IsLogDir(dir string) bool {
	entries, _ := os.ReadDir(dir) // one that cannot be read fails later, under its own name
	for _, e := range entries {
		if isManifest(e.Name()) {
			return true
		}
	}
	return false
}

// Parts returns the paths of the files to read, in order.
func (s Source) Parts() ([]string, error) {
	if !s.IsLog || !strings.HasSuffix(s.Path, manifestSuffix) {
		return []string{s.Path}, nil
	}
	file, err := os.Open(s.Path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxManifest+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxManifest {
		return nil, fmt.Errorf("%s: %w", s.Path, damaged("it is too long for a manifest"))
	}
	parts, err := parseManifest(string(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.Path, err)
	}
	for i, name := range parts {
		parts[i] = filepath.Join(filepath.Dir(s.Path), name)
	}
	return parts, nil
}
