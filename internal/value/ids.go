package value

// The IDs of all types. Files and dumps name a layout by its ID, so an ID is
// never changed or reused. Filters count from 1, and sketches from 16.
const (
	BloomID            = 1
	WindowID           = 2
	CuckooID           = 3
	CountingBloomID    = 4
	RedisBloomBloomID  = 5
	RedisBloomCuckooID = 6
	StandardDraftID    = 7 // a standard filter that LOADCHUNK has partly loaded
	CountingDraftID    = 8 // a counting filter likewise

	OverflowingBloomID      = 9  // a standard filter that overflows into a set of prefixes
	CountingBloomOverflowID = 10 // a counting Bloom filter with an overflow table
	ListedCuckooID          = 11 // a cuckoo filter that still lists its few items
	TickWindowID            = 12 // a window filter whose entries hold the time of their last add
	UnreservedID            = 13 // a standard filter that was given no capacity
	NoteID                  = 14 // no value, but one of the store's notes
	PackedID                = 15 // a read-only standard filter, from a packed file

	CountMinID    = 16
	TopKID        = 17
	HyperLogLogID = 18
	TDigestID     = 19

	RedisCountMinID    = 20 // these three place items as Redis does
	RedisTopKID        = 21
	RedisHyperLogLogID = 22

	DraftID   = 28 // a value of any type that LOADCHUNK has partly loaded
	LaterOpID = 29 // no value: it marks a record whose op format 1 lacks

	SampleID         = 24
	WindowCountMinID = 25 // a Count-Min sketch that forgets
	WindowTopKID     = 26 // a top-k list likewise
)
