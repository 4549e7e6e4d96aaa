package spare

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func TestSparesAreReusedUntilACollection(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	var slice Slice[int]
	cycle := func() {
		b := Get(5000)
		b.Bytes = append(b.Bytes, 1)
		if len(b.Bytes) != 1 {
			t.Fatalf("a buffer came with %d bytes", len(b.Bytes)-1)
		}
		b.Free()
		slice.Put(append(slice.Take(), 1, 2, 3))
	}
	if allocs := testing.AllocsPerRun(10, cycle); allocs != 0 {
		t.Errorf("%v allocations for each use", allocs)
	}
	runtime.GC()
	if Find(5000) != nil || slice.Take() != nil {
		t.Error("a spare outlived a collection")
	}
}

func TestABufferHasOneUserAtATime(t *testing.T) {
	Get(300).Free()
	if a, b := Get(300), Get(300); a == b {
		t.Error("a buffer was given out twice")
	}
}

func TestSizesWasteAtMostAnEighth(t *testing.T) {
	for n := minSize; n < 1<<30; n += n/37 + 1 {
		size := SizeFor(n)
		if size < n || size-n > min(n/8, maxStep) || SizeFor(size) != size {
			t.Fatalf("%d bytes get %d", n, size)
		}
	}
}
