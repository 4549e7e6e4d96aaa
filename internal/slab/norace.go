//go:build !race

package slab

const raceDetector = false
