package migrate

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"winnow/cmd/winnow/internal/backup"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/redisfile"
	"winnow/internal/slots"
	"winnow/persistence"
)

// IsPath tells whether the text of --from names files, and not a server.
// A URL may lack its scheme, so a bare word is refused if it could be either.
func IsPath(from string) (bool, error) {
	_, notURL := remote.Parse(from)
	_, absent := os.Stat(from)
	start, _ := startOf(from) // What cannot be read as a file has none.
	switch {
	case from == "" || strings.Contains(from, "://"):
		return false, nil
	case absent != nil && strings.Contains(from, "@"): // It may hold a password, which a message about a path would show.
		return false, nil
	case notURL != nil || from[0] == '.' || slices.Contains([]string{".rdb", ".aof", ".manifest"}, filepath.Ext(from)):
		return true, nil
	case redisfile.IsLogDir(from) || redisStart.MatchString(start) || strings.HasPrefix(start, gzipMagic):
		return true, nil
	case absent == nil && holdsData(from):
		return false, fmt.Errorf("--from %s may be a directory or a host: write ./%[1]s or redis://%[1]s", from)
	}
	return false, nil
}

func holdsData(dir string) bool {
	snapshot, log, _ := redisfile.Find(dir, redisNames) // What cannot be read holds none.
	return snapshot != "" || log != "" || holdsWinnowData(dir)
}

// holdsWinnowData reports whether dir is a backup or a server's directory.
func holdsWinnowData(dir string) bool {
	entries, _ := os.ReadDir(dir) // What cannot be read holds none.
	return slices.ContainsFunc(entries, func(e os.DirEntry) bool { return filepath.Ext(e.Name()) == ".winnow" || backup.IsPart(e) })
}

func (m *migration) copyFiles(ctx context.Context) error {
	info, err := os.Stat(m.Path)
	if err != nil {
		return fmt.Errorf("--from %s: %w", m.Path, errors.Unwrap(err))
	}
	if !holdsWinnowData(m.Path) {
		source, err := findRedisSource(m.Path, info.IsDir())
		if err != nil {
			return fmt.Errorf("--from %w", err)
		}
		return m.copyRedisFiles(ctx, source)
	}
	parts, err := backup.Parts(m.Path)
	if err != nil {
		return fmt.Errorf("--from %w", err)
	}
	if len(parts) == 0 {
		return m.copyBackup(ctx, m.Path, nil)
	}
	for _, part := range parts {
		if err := m.copyBackup(ctx, part.Dir, part.Slots); err != nil {
			return err
		}
	}
	return nil
}

// copyBackup copies the keys that one server's directory has in some slots, or with nil in all that it answers for.
func (m *migration) copyBackup(ctx context.Context, dir string, only *slots.Set) error {
	l, err := m.readFiles(ctx, dir, func(l *local) error { return persistence.Read(dir, l.store) })
	if err != nil {
		return err
	}
	defer l.close()
	state, err := slots.ParseState(l.store.Note(slots.NoteName))
	if err != nil {
		return fmt.Errorf("--from %s: %w", dir, err)
	}
	if only == nil && state != nil && state.Standing != slots.Left && state.Owned().Len() < slots.Count {
		only = state.Owned()
		m.report.note(fmt.Sprintf("%s is only one group's part of a cluster, with %d of its %d slots.", dir, only.Len(), slots.Count))
	}
	return m.copyServer(ctx, l.server(dir), only)
}

// readFiles returns a local that fill has filled. An interruption leaves fill running, since the process is about to end.
func (m *migration) readFiles(ctx context.Context, path string, fill func(*local) error) (*local, error) {
	m.report.status("reading " + path)
	l, err := newLocal()
	if err != nil {
		return nil, err
	}
	filled := make(chan error, 1)
	go func() { filled <- fill(l) }()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case err = <-filled:
	}
	if err != nil {
		l.close()
		return nil, fmt.Errorf("--from %w", err)
	}
	return l, nil
}
