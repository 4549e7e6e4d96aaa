package static

import (
	"bytes"
	"errors"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/packfile"
	"winnow/internal/packfile/builder"
	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const fixture = "../../../packed/testdata/version1.pack"

func items(n int) (all [][]byte) {
	for i := range n {
		all = append(all, sketchtest.Item(i))
	}
	return all
}

func fileOf(t testing.TB, items [][]byte) []byte {
	b := sketchtest.Must(builder.New(0.05, t.TempDir()))
	defer b.Close()
	var file bytes.Buffer
	if err := errors.Join(b.Add(items), b.Write(&file, sketchtest.Must(b.Finish()))); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestACopyAnswersLikeTheFileInBatchesOfAnySize(t *testing.T) {
	asked := items(200)
	for _, members := range []int{0, 1, 70} {
		file := fileOf(t, asked[:members])
		layout := sketchtest.Must(packfile.Parse(file))
		f := sketchtest.Clone(sketchtest.Must(FromBytes(file, slab.NewPool(0))))
		for n := range asked {
			found := make([]bool, n)
			f.Prefetch(asked[n])
			f.Contains(asked[:n], found, nil)
			for i, got := range found {
				if got != layout.Contains(file, value.Hash(asked[i], 0)) || i < members && !got {
					t.Fatalf("of %d members, item %d of %d is answered %v", members, i, n, got)
				}
			}
		}
	}
}

func TestTheLayoutIsPinned(t *testing.T) {
	sketchtest.Golden(t, "packed filter", sketchtest.State(sketchtest.Must(Open(fixture, slab.NewPool(0)))), "749aae0eba8defbb")
}

func TestItCountsTowardTheMemoryLimit(t *testing.T) {
	sketchtest.RefusedForMemory(t, func(pool *slab.Pool) (*Filter, error) { return Open(fixture, pool) })
}

func FuzzValue(f *testing.F) {
	sketchtest.Seed(f, sketchtest.Must(Open(fixture, slab.NewPool(0))), []byte{1})
	sketchtest.Seed(f, sketchtest.Must(FromBytes(fileOf(f, nil), slab.NewPool(0))), nil)
	asked := items(40)
	sketchtest.Fuzz(f, Type, func(v *Filter, e *value.Edit) {
		found := make([]bool, len(asked))
		v.Prefetch(asked[0])
		v.Contains(asked, found, nil)
		if _, err := v.AddNew(asked, found, nil, e); !errors.Is(err, filter.ErrReadOnly) || len(e.Log) > 0 {
			panic("an add was not refused")
		}
	})
}
