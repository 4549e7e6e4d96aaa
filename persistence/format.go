package persistence

import "winnow/internal/datafile"

// The logs are numbered files. In a log's header, Number is its own, and Mark is
// the vfs.Dir's Boot when it was created. docs/persistence.md has the formats.
const (
	logs     = datafile.LoneLogs
	logMagic = "WINNOWLG"
)

// A logFrame is a frame of a log. Its payload is whole transactions' records, or nothing.
type logFrame struct{ datafile.Frame }

// position returns where in the log the frame's records begin.
func (f logFrame) position() uint64 { return f.Label[0] }

// syncedTo returns the position up to which the log had been synced when the frame was written.
func (f logFrame) syncedTo() uint64 { return f.Label[1] }

func logLabel(position, syncedTo uint64) datafile.Label { return datafile.Label{position, syncedTo} }
