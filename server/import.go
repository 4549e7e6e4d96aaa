package server

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"winnow/commands"
	"winnow/internal/config"
	"winnow/internal/datafile"
	"winnow/internal/redisfile"
	"winnow/internal/slab"
)

// This file takes over the keys that Redis has left in a directory without data of winnow's.

// namesShown is how many keys of other types a message names.
const namesShown = 10

// importRedis fills the store from Redis's files, and reports whether there were any.
func (s *Server) importRedis() (bool, error) {
	cfg := s.config.Load()
	source, err := chooseRedisSource(cfg)
	switch {
	case err == nil && source.Path == "":
		return false, nil
	case cfg.Primary.Address != "":
		s.logger.Info().Msg("not importing Redis's data, since replicaof names a primary to copy")
		return false, nil
	case err != nil:
		return false, err
	}
	s.logger.Info().Str("file", source.Path).Msg("importing Redis's data")
	began := time.Now()
	imported, err := s.engine.Import(source, cfg)
	switch {
	case errors.Is(err, slab.ErrNoMemory):
		return false, fmt.Errorf("Redis's data does not fit, so raise maxmemory or give winnow more memory: %w", err)
	case err != nil:
		return false, fmt.Errorf("Redis's data cannot be imported: %w; 'winnow migrate' can copy the keys from a running Redis instead", err)
	case imported.Others.Count() > 0 && !cfg.SkipOtherTypes:
		return false, fmt.Errorf("%s has %s; a program probably needs them, so move them elsewhere, or set import-other-types to skip to go on without them",
			source.Path, describeOthers(imported.Others))
	}
	s.warnOfOmissions(imported)
	s.logger.Info().Int64("keys", s.store.Stats().KeyCount()).Stringer("took", time.Since(began).Round(time.Millisecond)).
		Msg("imported Redis's data, and left its files as they were: once it is saved, they are not read again")
	return true, nil
}

func findRedisFiles(cfg *config.Config) (snapshot, log string, _ error) {
	return redisfile.Find(cfg.Dir, redisfile.Names{Snapshot: cfg.DBFilename, Log: cfg.AppendFilename, LogDir: cfg.AppendDirname})
}

// chooseRedisSource returns a source without a path if Redis has left nothing.
func chooseRedisSource(cfg *config.Config) (redisfile.Source, error) {
	snapshot, log, err := findRedisFiles(cfg)
	wantsSnapshot := snapshot != "" && cfg.AppendOnlyGiven && !cfg.AppendOnly
	switch {
	case wantsSnapshot: // whatever is wrong with the log
		return redisfile.Source{Path: snapshot}, nil
	case err != nil:
		return redisfile.Source{}, fmt.Errorf("Redis's data cannot be imported: %w", err)
	case log == "":
		return redisfile.Source{Path: snapshot}, nil
	case snapshot == "" || cfg.AppendOnlyGiven:
		return redisfile.Source{Path: log, IsLog: true}, nil
	}
	return redisfile.Source{}, fmt.Errorf("Redis has left both a snapshot (%s) and a log (%s), and either may be the older: "+
		"start with --appendonly yes to import the log, or once with --appendonly no to import the snapshot, as Redis was started", snapshot, log)
}

// warnOfNewerRedisData is for an operator who has gone back to Redis and then come again,
// and would otherwise not notice that winnow lacks what was written meanwhile.
func (s *Server) warnOfNewerRedisData() {
	cfg := s.config.Load()
	own, err := os.Stat(filepath.Join(cfg.Dir, datafile.SnapshotName))
	if err != nil {
		return
	}
	snapshot, log, _ := findRedisFiles(cfg) // what cannot be read draws no warning
	paths, _ := redisfile.Source{Path: log, IsLog: true}.Parts()
	for _, path := range append(paths, snapshot) {
		if theirs, err := os.Stat(path); err == nil && theirs.ModTime().After(own.ModTime()) {
			s.logger.Warn().Str("file", path).
				Msg("Redis's data is newer than winnow's snapshot, and is ignored: to import it in place of winnow's, remove the .winnow files")
			return
		}
	}
}

func (s *Server) warnOfOmissions(imported commands.Imported) {
	if imported.Others.Count() > 0 {
		s.logger.Warn().Msg("skipped " + describeOthers(imported.Others))
	}
	if imported.Libraries > 0 {
		s.logger.Warn().Int("libraries", imported.Libraries).Msg("skipped Redis's functions: winnow has EVAL, but no FCALL")
	}
	if imported.TornBytes > 0 {
		s.logger.Warn().Int64("bytes", imported.TornBytes).Msg("skipped an unfinished command or transaction at the end of Redis's log, as Redis does")
	}
}

func describeOthers(others *redisfile.OtherKeys) string {
	count, named := others.Count(), others.Named()
	var names []string
	for _, key := range named[:min(len(named), namesShown)] {
		names = append(names, fmt.Sprintf("%.60q (%s, database %d)", key.Name, key.Type, key.DB))
	}
	if int64(len(names)) < count {
		names = append(names, "...")
	}
	what := fmt.Sprintf("%d keys of types", count)
	if count == 1 {
		what = "1 key of a type"
	}
	return what + " that winnow does not hold: " + strings.Join(names, ", ")
}
