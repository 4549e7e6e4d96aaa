package autosave

import "winnow/internal/vfs"

// minFoldBytes is the least log that is worth a snapshot to a disk that is short of room.
const minFoldBytes = 256 << 10

// A room is how the disk's space stands, in bytes. A snapshot is written beside
// the old one and the log, so the log must be folded while it still fits.
type room struct {
	free     int64 // counting what the running snapshot has taken
	log      int64
	snapshot int64 // an upper estimate: empty parts of tables are left out of the file
}

func (p *Planner) measureRoom(log Log) room {
	return room{free: p.dir.Free() + p.snapshotBytes.Load(), log: log.DiskBytes, snapshot: p.store.Stats().Used}
}

// margin covers the next log's spare room, the writes in flight, and the estimate's error.
func (r room) margin() int64 { return 2<<20 + r.snapshot/16 }

// forLog returns how large the log may grow and still leave room for a snapshot.
func (r room) forLog() int64 { return r.free + r.log - r.snapshot - r.margin() }

// snapshotFits counts on the log's spare room, which is given back for the try.
func (r room) snapshotFits() bool { return r.snapshot <= r.free+minFoldBytes }

// shouldFold reports whether the log has taken half of its room. If by the
// estimate it has none, a fold is still tried when it has taken half of all the space.
func (r room) shouldFold() bool {
	limit := r.forLog()
	if limit < minFoldBytes {
		limit = r.free + r.log
	}
	return r.log >= max(limit/2, minFoldBytes)
}

// mustFold reports whether the log has taken all of its room.
func (r room) mustFold() bool { return r.forLog() >= minFoldBytes && r.log >= r.forLog() }

// CheckRoom is called by the log each time that it has grown by a fraction of a
// megabyte. A fast writer can fill a small disk between two of Run's looks, or
// during the snapshot. So once the log has taken all of its room, AwaitRoom holds
// writers back until a snapshot has ended. After a failed one they go on, since
// then waiting would not help.
func (p *Planner) CheckRoom() {
	r := p.measureRoom(p.log())
	if r.shouldFold() {
		p.wake.Raise()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.mustFold() && p.failedAt.IsZero() {
		p.holdWriters.Store(true)
		p.requested = p.requested || !p.status.Saving
		p.wake.Raise()
	}
}

// HoldsWriters reports whether AwaitRoom would wait.
func (p *Planner) HoldsWriters() bool { return p.holdWriters.Load() }

// AwaitRoom returns when the log may grow, or stop is closed. The caller must hold no lock of the store.
func (p *Planner) AwaitRoom(stop <-chan struct{}) {
	if !p.holdWriters.Load() {
		return
	}
	p.mu.Lock()
	ended, holding := p.ended, p.holdWriters.Load()
	p.mu.Unlock()
	if holding {
		select {
		case <-ended:
		case <-stop:
		}
	}
}

// Metered returns the running snapshot's file, wrapped so that the Planner knows its size.
func (p *Planner) Metered(file vfs.File) vfs.File { return meteredFile{file, p} }

type meteredFile struct {
	vfs.File
	planner *Planner
}

func (f meteredFile) Write(b []byte) (int, error) {
	n, err := f.File.Write(b)
	f.planner.snapshotBytes.Add(int64(n))
	return n, err
}
