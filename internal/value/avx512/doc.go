// Package avx512 works out the xxHash64 of eight items at once, on amd64. One at a
// time, items of differing lengths cost more in mispredicted branches than in
// arithmetic. Here each item has a lane, and a mask leaves out the steps that its
// length does not call for. The portable twin is the xxhash library.
package avx512

// Lanes is how many items Hash takes.
const Lanes = 8

// MaxLength is the longest item that Hash takes. All lanes wait for the longest.
const MaxLength = 2048
