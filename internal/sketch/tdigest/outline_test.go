package tdigest

import (
	"math"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
)

func TestHeavyCentroidsDoNotSpoilLaterQuantiles(t *testing.T) {
	// Even observations from 0 to 1, in ten centroids between the extremes.
	o := Outline{Compression: 100, Max: 1, Means: []float64{0}, Weights: []float64{1}}
	for i := range 10 {
		o.Means = append(o.Means, (float64(i)+0.5)/10)
		o.Weights = append(o.Weights, 1000)
	}
	o.Means = append(o.Means, 1)
	o.Weights = append(o.Weights, 1)
	d := sketchtest.Must(FromOutline(o, slab.NewPool(0)))
	sketchtest.Same(t, sketchtest.Must(FromOutline(d.Outline(), slab.NewPool(0))), d)
	later := make([]float64, 10000)
	for i := range later {
		later[i] = float64(i*7919%len(later)) / float64(len(later))
	}
	if err := d.Add(later, sketchtest.NewEdit()); err != nil {
		t.Fatal(err)
	}
	for q := 0.02; q < 1; q += 0.02 {
		if got := d.Quantile(q); math.Abs(got-q) > 0.005 {
			t.Errorf("quantile %.2f is %.4f", q, got)
		}
	}
}
