//go:build !race

package sketchtest

// Race is whether the race detector is on, under which long tests do less.
const Race = false
