package quantity

import (
	"math"
	"strconv"
	"testing"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad ...string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range append(bad, "", " ", "-1", "NaN", "inf", "-Inf", "1e-320", "1e999", "9223372036854775808", "0x10", "1,5", "1.2.3") {
		if got, err := parse(text); err == nil {
			t.Errorf("%q gave %v, want an error", text, got)
		}
	}
}

func TestCapacityReadsCountsAsTyped(t *testing.T) {
	check(t, Capacity, map[string]uint64{
		"1": 1, "1e9": 1e9, "1E+6": 1e6, "1,000,000": 1e6, "1_000": 1000, "1 000 000": 1e6, "10M": 1e7, "10 m": 1e7,
		"1.5k": 1500, "2B": 2e9, "010": 10, " 7 ": 7, "9223372036854775807": 1<<63 - 1,
	}, "0", "1.5", "1,5M", "1,0000", "0,100", "10MB", "1e19", "10000000T")
}

func TestBytesReadsDecimalAndBinaryUnits(t *testing.T) {
	check(t, Bytes, map[string]int64{
		"0": 0, "1.25GB": 1.25e9, "1 kb": 1000, "2GiB": 2 << 30, "512Mi": 512 << 20, "1e6": 1e6, "1.5b": 1,
	}, "0.5", "1gbs", "gb", "9000000000gib")
}

func TestRedisBytesReadsUnitsAsRedisDoes(t *testing.T) {
	check(t, RedisBytes, map[string]int64{"1k": 1000, "1kb": 1024, "1g": 1e9, "2GB": 2 << 30, "1GiB": 1 << 30, "1.5mb": 3 << 19})
}

func TestRateReadsFractionsAndPercentages(t *testing.T) {
	check(t, Rate, map[string]float64{"0.01": 0.01, "1%": 0.01, "0.07 %": 0.0007, "1e-6": 1e-6, ".5": 0.5, "1e-15": 1e-15},
		"0", "1", "100%", "0,01", "%", "1e-16", "0x1p-4")
}

func FuzzQuantities(f *testing.F) {
	for _, seed := range []string{"1,000", "1.25GB", "1e999k", "1%", "9223372036854775807", ".5ti"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := Count(text)
		if plain, plainErr := strconv.ParseUint(text, 10, 63); n >= 1<<63 || err == nil && plainErr == nil && n != plain {
			t.Errorf("Count gave %d", n)
		}
		if size, _ := RedisBytes(text); size < 0 {
			t.Errorf("RedisBytes gave %d", size)
		}
		if r, err := Rate(text); err == nil && (r < MinRate || r >= 1 || math.IsNaN(r)) {
			t.Errorf("Rate gave %g", r)
		}
	})
}
