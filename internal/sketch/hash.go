// Package sketch holds what the kinds of sketch share.
package sketch

import "errors"

// A Hash is the way in which a sketch places items. Sketches unite only if they have
// the same one, and none can be converted, since a sketch does not keep its items.
type Hash uint8

const (
	// OwnHash is the faster, and lets a small HyperLogLog count exactly.
	OwnHash Hash = iota
	// RedisHash is that of Redis and RedisBloom, which can load such a sketch.
	RedisHash
)

// ErrMixedHashes refuses a union that would count the same item as two.
var ErrMixedHashes = errors.New("some of the sketches have Redis's hash and some have winnow's, so their union would be miscounted")

// The store's notes that record RedisHash as the choice for new sketches of a kind.
// They only ever get one content, so transactions that set them need no order.
const (
	CountMinNote    = "hash of Count-Min sketches"
	HyperLogLogNote = "hash of HyperLogLogs"
	RedisChoice     = "redis"
)
