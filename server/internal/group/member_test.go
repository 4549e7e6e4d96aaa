package group

import (
	"errors"
	"io/fs"
	"syscall"
	"testing"

	"winnow/internal/datafile"
	"winnow/store"
)

func TestOnlyFaultsOfTheFilesCostAMemberItsID(t *testing.T) {
	for cause, costsID := range map[error]bool{
		&fs.PathError{Op: "open", Err: syscall.EMFILE}: false,
		store.ErrCannotLoad:                            false,
		&fs.PathError{Op: "read", Err: syscall.EIO}:    true,
		&datafile.Damage{Cause: datafile.ErrChecksum}:  true,
	} {
		for _, failure := range []error{unreadable(cause), panicToFailure(cause)} {
			if _, lost := errors.AsType[lostWritesError](failure); lost != costsID {
				t.Errorf("%v: the ID is given up: %v", cause, lost)
			}
		}
	}
}
