package replication

import "time"

// A Replica is what the commands need of a lone server that can follow a Redis primary.
type Replica interface {
	// Follow starts to copy the primary at host:port, and reports false if it is doing so already.
	Follow(address string) (changed bool, _ error)
	// Promote ends the following, if there is any, and makes the server take writes.
	Promote() error
	// Link reports false if the server follows nobody.
	Link() (_ Link, follows bool)
}

// An Access is what clients may do with a lone server's keys.
type Access uint32

// The values of Access.
const (
	ReadWrite Access = iota // the server follows nobody
	ReadOnly                // the keys are a whole copy of a primary's, though perhaps not of its latest
	NoCopy                  // the keys are missing, or only some of them are there
)

// A LinkState is how far the connection to a primary has come, in the words of ROLE.
type LinkState string

// The values of LinkState.
const (
	LinkWaiting    LinkState = "connect" // for the next try
	LinkConnecting LinkState = "connecting"
	LinkSyncing    LinkState = "sync"
	LinkUp         LinkState = "connected"
)

// A Link tells how a server stands with its primary.
type Link struct {
	Address string
	State   LinkState
	// Problem says why the link last failed. It is empty while the link is up.
	Problem string
	// LastRead is when the primary last sent a byte, and DownSince when the link was last up. Both may be zero.
	LastRead, DownSince time.Time
	// SnapshotBytes counts what has arrived of the latest snapshot.
	SnapshotBytes int64

	// Whole says that the keys are the primary's as of Offset in the history that ID names.
	Whole  bool
	ID     string
	Offset int64

	// SkippedKeys is about how many keys of other types the primary has.
	SkippedKeys uint64
	// These count the times that the link has come up since the server started.
	FullSyncs, Resumptions uint64
}
