package cluster

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"winnow/internal/datafile"
	"winnow/internal/vfs"
	"winnow/store"
)

const (
	// spoolName is temporary, so a start removes one that was left.
	spoolName = "move.winnow" + datafile.TempSuffix
	// spillSize is how many bytes of changes are worth putting aside.
	spillSize = 1 << 20
	// spareDisk is what a spool leaves free, for the log.
	spareDisk = 64 << 20
)

// A spool is the changes that an export has yet to send. They must wait until all
// its keys are sent, which can take long, so the older ones wait in a file. It is
// never synced: after a crash the attempt is abandoned anyway.
//
// One goroutine spills, and another takes. mu guards the fields below it, and is held across the disk.
type spool struct {
	dir    vfs.Dir
	export *store.Export

	mu     sync.Mutex
	file   vfs.File // nil while there is none
	pieces []int    // the sizes of those in the file that have not been taken
	offset int64    // of the first of them
	spare  []byte
	err    error
}

// spill moves the changes from memory to the file, if they are many.
func (s *spool) spill() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil || s.export.Pending() < spillSize {
		return
	}
	s.spare, s.err = s.export.TakeChanges(s.spare)
	if s.err != nil {
		return
	}
	if err := s.write(s.spare); err != nil {
		s.err = fmt.Errorf("putting the keys' changes aside: %w", err)
	}
}

func (s *spool) write(piece []byte) (err error) {
	if s.dir.Free() < spareDisk+int64(len(piece)) {
		return errors.New("the disk is nearly full")
	}
	if s.file == nil {
		if s.file, err = s.dir.Create(spoolName); err != nil {
			return err
		}
	}
	s.pieces = append(s.pieces, len(piece))
	_, err = s.file.Write(piece)
	return err
}

// size returns the bytes that wait.
func (s *spool) size() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	size := s.export.Pending()
	for _, piece := range s.pieces {
		size += piece
	}
	return size
}

// take returns the oldest changes, and none if none wait. It keeps buf, or returns them in it.
func (s *spool) take(buf []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return nil, s.err
	}
	if len(s.pieces) == 0 {
		s.removeFile()
		return s.export.TakeChanges(buf)
	}
	file, err := s.dir.Open(spoolName)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	buf = slices.Grow(buf[:0], s.pieces[0])[:s.pieces[0]]
	_, err = file.ReadAt(buf, s.offset)
	s.offset += int64(len(buf))
	s.pieces = s.pieces[1:]
	return buf, err
}

// removeFile needs mu, or that nothing spills any longer.
func (s *spool) removeFile() {
	if s.file != nil {
		_ = s.file.Close()
		_ = s.dir.Remove(spoolName) // if it stays, the next spool or start removes it
		s.file = nil
		s.offset = 0
	}
}
