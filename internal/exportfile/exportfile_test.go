package exportfile

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"winnow/internal/dump"
	"winnow/internal/filter/bloom"
	"winnow/internal/slab"
	"winnow/internal/value"
)

var types = []*value.Type{bloom.FilterType}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func filterOf(capacity, items int, rate float64) value.Value {
	pool := slab.NewPool(0)
	f := must(bloom.New(bloom.Settings{Capacity: uint64(capacity), Error: rate, Expansion: 2}, pool))
	list := make([][]byte, items)
	for i := range list {
		list[i] = fmt.Append(nil, "item-", i)
	}
	must(f.AddNew(list, make([]bool, items), nil, &value.Edit{Pool: pool}))
	return f
}

func fileOf(chunks [][]byte) []byte {
	var file bytes.Buffer
	w := must(NewWriter(&file))
	for _, chunk := range chunks {
		must(0, w.Add(chunk))
	}
	must(0, w.Finish())
	return file.Bytes()
}

func export(v value.Value) []byte { return fileOf(slices.Collect(dump.Chunks(v))) }

func same(a, b value.Value) bool {
	return bytes.Equal(must(dump.Payload(a, 1<<30)), must(dump.Payload(b, 1<<30)))
}

func TestAFilterThatIsOnePercentFullTakesUnderAQuarter(t *testing.T) {
	for _, rate := range []float64{0.1, 0.01, 1e-4, 1e-9} {
		f := filterOf(1_000_000, 10_000, rate)
		file := export(f)
		share := float64(len(file)) / float64(value.Size(f))
		t.Logf("at a rate of %g, the file is %.1f%% of the memory", rate, 100*share)
		if share >= 0.25 || !same(f, must(ReadValue(bytes.NewReader(file), types, slab.NewPool(0)))) {
			t.Errorf("at a rate of %g, the file is too large or gives another filter", rate)
		}
	}
}

// requireRefusedOrSame allows for bits that the compression does not use.
func requireRefusedOrSame(t *testing.T, file []byte, want value.Value) (err error) {
	t.Helper()
	pool := slab.NewPool(8 << 20)
	v, err := ReadValue(bytes.NewReader(file), types, pool)
	if err == nil && want != nil && !same(v, want) {
		t.Fatal("a damaged file gave another value")
	}
	if err != nil && pool.Budget.Used() != 0 {
		t.Fatalf("%v, and memory is still taken", err)
	}
	return err
}

func TestDamageIsNamed(t *testing.T) {
	f := filterOf(100, 60, 0.01)
	chunks := slices.Collect(dump.Chunks(f))
	file := fileOf(chunks)
	for i := range file {
		flipped := bytes.Clone(file)
		flipped[i] ^= 1 << (i % 8)
		_ = requireRefusedOrSame(t, flipped, f)
		if err := requireRefusedOrSame(t, file[:i], f); i > 0 && !errors.Is(err, errCut) {
			t.Errorf("cut at %d: %v", i, err)
		}
	}
	later := bytes.Clone(file)
	later[len(Magic)]++
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"empty":           {nil, ErrNotExported},
		"text":            {[]byte("apple\npear\nplum\n"), ErrNotExported},
		"a later version": {later, ErrVersion},
		"two files":       {slices.Concat(file, file), ErrDamaged},
		"no chunks":       {fileOf(nil), ErrIncomplete},
		"only a header":   {fileOf(chunks[:1]), ErrIncomplete},
	} {
		if err := requireRefusedOrSame(t, c.file, f); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func FuzzReadValue(f *testing.F) {
	f.Add(export(filterOf(100, 60, 0.01)))
	f.Add(export(filterOf(5000, 10, 0.01)))
	f.Fuzz(func(t *testing.T, file []byte) { _ = requireRefusedOrSame(t, file, nil) })
}
