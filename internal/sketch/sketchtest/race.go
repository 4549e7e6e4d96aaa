//go:build race

package sketchtest

const race = true
