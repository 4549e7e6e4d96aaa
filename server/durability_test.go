package server

import (
	"testing"
	"time"
)

// An add that finds its item there changes nothing, but its answer rests on the first add, which may not be logged yet.
func TestAddThatChangedNothingWaitsForTheLog(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		first, second, reader := r.call(), r.call(), r.call()
		release := r.disk.hold(t)
		sent := r.traffic.out.Load()
		first.send("BF.ADD k x\r\n")
		waitUntil(t, "the first add to reach the disk", func() bool { return r.disk.waiting.Load() > 0 })
		calls := r.engine.Calls()
		second.send("BF.ADD k x\r\n")
		waitUntil(t, "the second add to run", func() bool { return r.engine.Calls() > calls })
		for range 3 {
			reader.send("BF.EXISTS k x\r\n").expect(":1\r\n")
		}
		if n := r.traffic.out.Load() - sent; n != 3*4 {
			t.Fatalf("%d bytes of replies left before the log was written, and the reader's are 12", n)
		}
		release()
		first.expect(":1\r\n")
		second.expect(":0\r\n")
	})
}

func TestSnapshotThatWaitsForABusyShardStallsNoOtherWriter(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		other, release := r.holdKey("busy")
		saver, writer := r.call().send("SAVE\r\n"), r.call()
		waitUntil(t, "the snapshot to begin", func() bool { return r.keeper.Status().Saving })
		for range 20 {
			writer.send("CF.ADD " + other + " x\r\n").expect(":1\r\n")
			time.Sleep(2 * time.Millisecond)
		}
		release()
		saver.expect("+OK\r\n")
	})
}
