package persistence

import "winnow/internal/datafile"

// This file holds the parts of writeLog that change its files and look after their disk space.

// beginSwitch sends the records after this moment to next, which may be nil, and
// returns the moment's position. It waits for no disk, so a snapshot calls it
// under all the store's locks. completeSwitch must follow, before any other switch.
func (l *writeLog) beginSwitch(next *datafile.LogFile) (position uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		l.restart()
		l.file = next
	} else {
		l.switching = &fileSwitch{last: l.takeBuffer(nil), next: next}
	}
	return l.appended
}

// completeSwitch returns once the old file has its last records. A committer may have seen to that already.
func (l *writeLog) completeSwitch() {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	l.finishSwitch()
}

// finishSwitch carries out the switch that has begun, if there is one. The caller holds writeMu.
func (l *writeLog) finishSwitch() {
	l.mu.Lock()
	pending, broken := l.switching, l.broken
	l.mu.Unlock()
	if pending == nil {
		return
	}
	if !broken {
		_ = l.writeBatch(pending.last) // a failure breaks the log, which each committer checks
	}
	l.mu.Lock()
	old := l.file
	l.mu.Unlock()
	old.Release()

	l.mu.Lock()
	defer l.mu.Unlock()
	l.retired = append(l.retired, old)
	l.file = pending.next
	l.switching = nil
}

// switchTo is a whole switch, for a log whose moment of switching does not matter.
func (l *writeLog) switchTo(next *datafile.LogFile) {
	l.beginSwitch(next)
	l.completeSwitch()
}

// reserve sets disk space aside for the file, or notes that the disk has none. The caller holds writeMu.
func (l *writeLog) reserve(file *datafile.LogFile, bytes int) {
	if err := file.Reserve(bytes); err != nil {
		l.shortage.Store(&err)
	} else {
		l.shortage.Store(nil)
	}
}

// withFile runs f on the present file, which may be nil, while nothing is written.
func (l *writeLog) withFile(f func(*datafile.LogFile)) {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	l.mu.Lock()
	file := l.file
	l.mu.Unlock()
	f(file)
}

// renewSpareRoom ends a shortage if the disk has room again, or begins one if it has not.
func (l *writeLog) renewSpareRoom() {
	l.withFile(func(file *datafile.LogFile) {
		if file == nil {
			l.shortage.Store(nil)
		} else if file.NeedsRoom(0) {
			l.reserve(file, 0)
		}
	})
}

// releaseSpareRoom lets a snapshot have the last room on a full disk.
func (l *writeLog) releaseSpareRoom() {
	l.withFile(func(file *datafile.LogFile) {
		if file != nil {
			file.Release()
		}
	})
}

// drop closes the files without syncing them. What was not written is lost to the log.
func (l *writeLog) drop() {
	l.releaseSpareRoom()
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	files := l.retired
	if l.file != nil {
		files = append(files, l.file)
	}
	l.file = nil
	l.retired = nil
	l.buf = emptyBuffer(l.buf)
	l.mu.Unlock()
	for _, f := range files {
		_ = f.Close() // nothing more is expected of it
	}
}
