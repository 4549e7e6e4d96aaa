package slots

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestKeysHaveRedisSlots(t *testing.T) {
	for key, want := range map[string]uint16{"123456789": 12739, "{k}x": 7629, "k": 7629, "a{k}{b}": 7629, "{}x": 10595, "": 0, "a": 15495} {
		if got := Of([]byte(key)); got != want {
			t.Errorf("%q is in slot %d, want %d", key, got, want)
		}
	}
}

func TestChecksumMatchesItsDefinition(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var data []byte
	var want uint16
	for range 100 {
		b := byte(rng.Uint32())
		data = append(data, b)
		want ^= uint16(b) << 8
		for range 8 {
			carry := want&0x8000 != 0
			want <<= 1
			if carry {
				want ^= 0x1021
			}
		}
		if got := crc16(data); got != want {
			t.Fatalf("the checksum of %x is %d, want %d", data, got, want)
		}
	}
}

func TestMergedMapsKeepEachSlotsLatestClaim(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	var halves [2]Map
	var want [Count]Claim
	for range 60 {
		first := uint16(rng.IntN(Count))
		c := Claim{Range{first, min(first+uint16(rng.IntN(2000)), Count-1)}, 1 + rng.Uint64N(20), string(rune('a' + rng.IntN(3)))}
		half := &halves[rng.IntN(2)]
		*half = half.Merge(Map{c})
		for slot := range c.Set().Slots() {
			if c.beats(want[slot]) {
				want[slot] = c
			}
		}
	}
	merged := halves[0].Merge(halves[1])
	if !merged.Valid() || !slices.Equal(merged, halves[1].Merge(halves[0])) {
		t.Fatalf("the merge is malformed, or depends on its order: %v", merged)
	}
	var ofA Set
	for _, r := range merged.SlotsOf("a").Ranges() {
		ofA.Add(r)
	}
	for slot := range All.Set().Slots() {
		if got := merged.At(slot); got.Epoch != want[slot].Epoch || got.Group != want[slot].Group || ofA.Has(slot) != (got.Group == "a") {
			t.Fatalf("slot %d has the claim %v, want %v", slot, got, want[slot])
		}
	}
}

func FuzzParseState(f *testing.F) {
	f.Add(State{
		Secret: "s", Group: "a", Directory: Directory{Map: Map{{All, 1, "a"}}}, Outgoing: &Move{Slots: Range{5, 9}, Epoch: 2},
	}.Encode())
	f.Fuzz(func(t *testing.T, content []byte) {
		s, err := ParseState(content)
		if err != nil || s == nil {
			return
		}
		again, err := ParseState(s.Encode())
		if err != nil || *again.Owned() != *s.Owned() || *again.InGap() != *s.InGap() {
			t.Fatalf("the state changes when it is stored: %v", err)
		}
	})
}
