package counting

import (
	"flag"
	"fmt"
	"math"
	"testing"
)

var thorough = flag.Bool("thorough", false, "measure rates up to 10 million items and down to 1e-6, which takes minutes")

func eachRate(t *testing.T, test func(t *testing.T, rate float64)) {
	rates := []float64{0.1, 0.01, 1e-3}
	if *thorough {
		rates = append(rates, 1e-4, 1e-5, 1e-6)
	}
	for _, rate := range rates {
		t.Run(fmt.Sprint(rate), func(t *testing.T) { test(t, rate) })
	}
}

// wantRate adds n items to filters of s, and measures their rate: over many if n is small.
func wantRate(t *testing.T, s Settings, n uint64, items source) {
	t.Helper()
	filters, expected := max(1, 300/n), 100.0
	if *thorough && s.Error >= 1e-4 {
		expected = 3000
	}
	trials := uint64(expected/s.Error)/filters + 1
	var wrong int
	for i := range filters {
		r := newRig(t, s)
		r.fill(items, i*n, n)
		items.batches(i*n, n, r.wantAll)
		items.batches(strangers+i*trials, trials, func(items ...[]byte) { wrong += r.hits(items...) })
	}
	allowed := s.Error * float64(filters*trials)
	t.Logf("%d items in %s of %d: %.2f of the rate", n, kindNames[s.Kind], s.Capacity, float64(wrong)/allowed)
	if float64(wrong) > allowed+3*math.Sqrt(allowed) {
		t.Errorf("%+v with %d items: %d false positives, where the rate allows %.0f", s, n, wrong, allowed)
	}
}

func TestRateAtCapacity(t *testing.T) {
	capacities := []uint64{1, 2, 7, 100, 1000, 20_000}
	if *thorough {
		capacities = []uint64{1, 7, 100, 10_000, 10_000_000}
	}
	eachRate(t, func(t *testing.T, rate float64) {
		for _, n := range capacities {
			wantRate(t, growing(n, rate), n, sequential)
			wantRate(t, fixed(Cuckoo, n, rate), n, scattered)
			wantRate(t, fixed(Bloom, n, rate), n, []source{sequential, scattered}[n%2])
		}
	})
}

func TestRateAfterGrowingAThousandfold(t *testing.T) {
	eachRate(t, func(t *testing.T, rate float64) {
		wantRate(t, growing(1, rate), 1023, sequential)
		wantRate(t, growing(scaled(76), rate), scaled(76)*1023, scattered)
	})
}

// Measuring a low rate takes too long, so this checks what the fill implies.
func TestExtremeRatesHold(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		for _, rate := range []float64{math.Nextafter(1, 0), 0.9, 0.5, 1e-5, 1e-6, 1e-9, 1e-12, 1e-15} {
			for _, n := range []uint64{1, 1000} {
				r := newRig(t, fixed(kind, n, rate))
				r.fill(sequential, 0, n)
				r.wantAll(numbered(0, n)...)
				if got := r.ErrorNow(nil); got > rate || got <= 0 {
					t.Errorf("%d items at %g: the rate is %g", n, rate, got)
				}
			}
		}
	})
}

// AddNew leaves false positives uncounted, so what it does add sets more counters.
func TestBloomFilledByAddNewKeepsItsRate(t *testing.T) {
	for _, rate := range []float64{0.9, 0.5, 0.1} {
		r := newRig(t, fixed(Bloom, 20_000, rate))
		if _, err := r.AddNew(numbered(0, 100_000), make([]bool, 100_000), nil, r.e); err == nil {
			t.Fatal("the filter did not fill")
		}
		if got := r.ErrorNow(nil); got > rate {
			t.Errorf("the rate is %g, want at most %g", got, rate)
		}
	}
}

func TestErrorNowIsNearTheMeasuredRate(t *testing.T) {
	n, trials := scaled(30_000), max(scaled(200_000), 100_000)
	for name, c := range map[string]struct {
		Settings
		rounds, deleted uint64
	}{
		"full":              {growing(n, 0.05), 1, 0},
		"half deleted":      {growing(n, 0.05), 1, n / 2},
		"grown":             {growing(100, 0.05), 1, 0},
		"grown and deleted": {growing(100, 0.2), 1, n / 2},
		"repeats":           {growing(4*n, 0.2), 3, 0},
		"repeats in layers": {growing(n, 0.05), 3, 0},
		"bloom":             {fixed(Bloom, n, 0.01), 1, 0},
		"sampled bloom":     {fixed(Bloom, 5*n, 0.2), 2, 0},
	} {
		r := newRig(t, c.Settings)
		if got := r.ErrorNow(nil); got != 0 {
			t.Errorf("%s: %g when empty", name, got)
		}
		for range c.rounds {
			r.fill(sequential, 0, n)
		}
		r.remove(numbered(0, c.deleted)...)
		got, measured := r.ErrorNow(nil), float64(r.falsePositives(sequential, trials))/float64(trials)
		t.Logf("%s: %.3f of the measured rate", name, got/measured)
		if math.Abs(got/measured-1) > 0.1 {
			t.Errorf("%s: ErrorNow is %g, and %g is measured", name, got, measured)
		}
	}
}
