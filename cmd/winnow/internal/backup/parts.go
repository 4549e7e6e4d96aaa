package backup

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"winnow/internal/datafile"
	"winnow/internal/slots"
	"winnow/internal/vfs"
)

// partPrefix and a number name each directory in the backup of a cluster.
const partPrefix = "part-"

// A Part is one group's snapshot in the backup of a cluster.
type Part struct {
	Dir string
	// Slots are those to take from it. It may hold keys of others too, which were on their way in or out.
	Slots *slots.Set
	state *slots.State
}

// IsPart reports whether an entry of a directory is one of those.
func IsPart(e os.DirEntry) bool {
	return strings.HasPrefix(e.Name(), partPrefix) && !e.Type().IsRegular()
}

func readPart(path string) (Part, error) {
	dir, err := vfs.Open(path)
	if err != nil {
		return Part{}, err
	}
	defer dir.Close()
	note, err := datafile.ReadNote(dir, slots.NoteName)
	if err != nil {
		return Part{}, err
	}
	state, err := slots.ParseState(note)
	if err != nil {
		return Part{}, fmt.Errorf("%s: %w", path, err)
	}
	return Part{Dir: path, Slots: state.Owned(), state: state}, nil
}

// Parts returns the parts of a cluster's backup, or none if dir is not one. Each slot
// is in exactly one of them: where two snapshots own it, in that of its later owner.
func Parts(dir string) (parts []Part, _ error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		if !IsPart(e) {
			continue
		}
		p, err := readPart(filepath.Join(dir, e.Name()))
		switch {
		case err != nil:
			return nil, err
		case p.state == nil:
			return nil, fmt.Errorf("%s is not from a cluster", p.Dir)
		case len(parts) > 0 && p.state.Cluster != parts[0].state.Cluster:
			return nil, fmt.Errorf("%s and %s are from different clusters", parts[0].Dir, p.Dir)
		}
		parts = append(parts, p)
	}
	if len(parts) == 0 {
		return nil, nil
	}
	missing := shareOut(parts)
	if missing.Len() > 0 {
		return nil, fmt.Errorf("%s is not a whole backup: no part of it has %d of the slots, such as %s", dir, missing.Len(), missing.Ranges()[0])
	}
	return parts, nil
}

// shareOut leaves each slot to one part, and returns the slots that none owns.
func shareOut(parts []Part) (missing *slots.Set) {
	missing = new(slots.Set)
	shares := make([]slots.Set, len(parts))
	for slot := range slots.All.Set().Slots() {
		share := missing
		var latest uint64
		for i, p := range parts {
			if epoch := p.state.Map.At(slot).Epoch; p.Slots.Has(slot) && epoch >= latest {
				share = &shares[i]
				latest = epoch
			}
		}
		share.Add(slots.Range{First: slot, Last: slot})
	}
	for i := range parts {
		parts[i].Slots = &shares[i]
	}
	return missing
}
