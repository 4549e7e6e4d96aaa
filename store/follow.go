package store

// This file is for a store whose keys copy those of a Redis server. That server
// decides when a key expires, and says so by deleting it. Until then a deadline that
// is past may yet be lifted, and a write must still find the key.

// KeepExpired says whether keys stay after their deadlines. Such keys are hidden
// as ever, but neither a writer nor the Sweeper deletes them.
func (s *Store) KeepExpired(keep bool) { s.exclusively(func() { s.keepsExpired = keep }) }

// SeeExpired makes the running transaction take the time to be before every deadline.
func (tx *Tx) SeeExpired() { tx.now = -1 }

// SetRecording says whether the changes of later transactions reach the Journal
// and the Observer, as they do at first. While they do not, no key expires for them
// and Put takes a value of any size. A snapshot must then hold their keys before
// any recorded change is made to one of those.
func (tx *Tx) SetRecording(on bool) { tx.replaying = !on }
