//go:build !race

package sketchtest

const race = false
