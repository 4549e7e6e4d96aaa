// Package output writes a file that appears whole or not at all.
package output

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"winnow/cmd/winnow/internal/progress"
)

// Standard is the path that stands for standard output.
const Standard = "-"

// A Target is where a command's file goes.
type Target struct {
	name   string      // as the user gave it
	path   string      // with links followed
	old    fs.FileInfo // of what is there, or nil
	stdout io.Writer   // nil unless that is the target
}

// Find checks that a file can be written at path, so that no work starts that could not finish.
func Find(path string, stdout io.Writer) (Target, error) {
	t := Target{name: path, path: path}
	if path == Standard {
		if progress.IsTerminal(stdout) {
			return t, errors.New("standard output is a terminal, and the file is not text")
		}
		t.stdout = stdout
		return t, nil
	}
	var err error
	t.old, err = os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return t, t.explain(err)
	case t.old.IsDir():
		return t, fmt.Errorf("%s is a directory", path)
	case t.IsStream():
		return t, nil
	default:
		t.path, err = filepath.EvalSymlinks(path)
		if err != nil {
			return t, t.explain(err)
		}
	}
	trial, err := t.createAside()
	if err != nil {
		return t, t.explain(err)
	}
	return t, errors.Join(trial.Close(), os.Remove(trial.Name()))
}

// IsStream reports whether the target is standard output, a pipe or a device. Those are written in place.
func (t Target) IsStream() bool { return t.stdout != nil || t.old != nil && !t.old.Mode().IsRegular() }

// Is reports whether writing would replace the file at path.
func (t Target) Is(path string) bool {
	other, err := os.Stat(path)
	return err == nil && !t.IsStream() && os.SameFile(t.old, other)
}

// Dir returns a directory for temporary files, which is the file's own if it has one.
func (t Target) Dir() string {
	if t.IsStream() {
		return os.TempDir()
	}
	return filepath.Dir(t.path)
}

// Write has fill write a new file, and renames that over the old one, whose permissions it keeps.
// A program that has the old one open or mapped goes on seeing it. After a failure nothing has changed.
func (t Target) Write(fill func(io.Writer) error) error {
	switch {
	case t.stdout != nil:
		return fill(t.stdout)
	case t.IsStream():
		stream, err := os.OpenFile(t.path, os.O_WRONLY, 0)
		if err != nil {
			return t.explain(err)
		}
		return errors.Join(fill(stream), stream.Close())
	}
	aside, err := t.createAside()
	if err != nil {
		return t.explain(err)
	}
	if err := t.fillAndRename(aside, fill); err != nil {
		_ = aside.Close() // The first error says more.
		_ = os.Remove(aside.Name())
		return t.explain(err)
	}
	return nil
}

func (t Target) createAside() (*os.File, error) {
	mode := fs.FileMode(0o666)
	if t.old != nil {
		mode = t.old.Mode().Perm()
	}
	return os.OpenFile(filepath.Join(t.Dir(), ".winnow-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
}

func (t Target) fillAndRename(aside *os.File, fill func(io.Writer) error) error {
	if t.old != nil {
		_ = aside.Chmod(t.old.Mode().Perm()) // This undoes the umask, where the file system has permissions.
	}
	if err := fill(aside); err != nil {
		return err
	}
	if err := aside.Sync(); err != nil {
		return err
	}
	if err := aside.Close(); err != nil {
		return err
	}
	if err := os.Rename(aside.Name(), t.path); err != nil {
		return err
	}
	if dir, err := os.Open(t.Dir()); err == nil {
		_ = dir.Sync() // Some file systems cannot, and the file is whole either way.
		_ = dir.Close()
	}
	return nil
}

// explain names the target, in place of the temporary file.
func (t Target) explain(err error) error {
	if cause, ok := err.(*fs.PathError); ok { //nolint:errorlint // A wrapped one has its own explanation.
		err = cause.Err
	}
	return fmt.Errorf("cannot write %s: %w", t.name, err)
}
