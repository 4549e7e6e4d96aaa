package vfs

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestDirectoryThatCannotBeSyncedIsAccepted(t *testing.T) {
	handle, err := os.Open("/proc/self")
	if err != nil {
		t.Fatal(err)
	}
	defer handle.Close()
	if err := handle.Sync(); !errors.Is(err, unix.EINVAL) {
		t.Skipf("this needs a directory whose sync answers EINVAL, and got %v", err)
	}
	if err := (&osDir{handle: handle}).Sync(); err != nil {
		t.Fatal(err)
	}
}
