package dump

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/value"
)

// large is a capacity at which every kind of filter is too large to be copied.
const large = 400_000

type fakeWatch struct{ changed, stopped bool }

func (w *fakeWatch) Changed() bool { return w.changed }
func (w *fakeWatch) Stop()         { w.stopped = true }

// A dumper is a client in the middle of the SCANDUMP loop.
type dumper struct {
	Step
	scanner *Scanner
	watch   fakeWatch
	answers []answer
}

func newDumper(sc *Scanner, v value.Value) *dumper {
	d := &dumper{Step: Step{Key: Key{Name: "key"}, Value: v}, scanner: sc}
	d.Watch = func() Watch { return &d.watch }
	return d
}

func started(sc *Scanner, v value.Value, client uint64) *dumper {
	d := newDumper(sc, v)
	d.Client = client
	must(d.step())
	return d
}

func (d *dumper) step() (more bool, err error) {
	next, data, err := d.scanner.Scan(d.Step)
	if err != nil || next == 0 {
		return false, err
	}
	d.Iterator, d.answers = next, append(d.answers, answer{next, slices.Clone(data)})
	return true, nil
}

func (d *dumper) rest() ([]answer, error) {
	for {
		if more, err := d.step(); !more {
			return d.answers, err
		}
	}
}

func requireFailure(t *testing.T, d *dumper, want error) {
	t.Helper()
	if _, err := d.rest(); !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func requireState(t *testing.T, d *dumper, want []byte) {
	t.Helper()
	if !bytes.Equal(state(load(t, d.Value, must(d.rest()))), want) {
		t.Fatal("the dump is not the filter as it was at the first step")
	}
}

func TestASmallFilterIsDumpedAsItWas(t *testing.T) {
	for _, kind := range kinds {
		f := filled(kind(100), 0, 80)
		want, d := state(f), started(new(Scanner), f, 1)
		filled(f, 80, 1000)
		d.watch.changed = true
		requireState(t, d, want)
	}
}

func TestALargeBloomFilterMayGrowDuringItsDump(t *testing.T) {
	f := filled(kinds["bloom"](large), 0, 1000)
	d := started(new(Scanner), f, 1)
	filled(f, 1000, large+large/10)
	found := make([]bool, 1000)
	loaded := load(t, f, must(d.rest())).(filter.Filter)
	loaded.Contains(items(0, 1000), found, nil)
	if now, then := f.Summary(nil), loaded.Summary(nil); slices.Contains(found, false) || now.Layers != 2 || then.Layers != 1 || then.Items != large {
		t.Fatalf("%+v was dumped as %+v", now, then)
	}
}

func TestALargeFilterThatCannotBeFollowedEndsItsDump(t *testing.T) {
	d := started(new(Scanner), kinds["bloom"](large), 1)
	d.Value = kinds["bloom"](large)
	requireFailure(t, d, errGone)
	for _, name := range []string{"cuckoo", "counting-bloom", "imported"} {
		d := started(new(Scanner), kinds[name](large), 1)
		d.watch.changed = true
		requireFailure(t, d, errChanged)
		if !d.watch.stopped {
			t.Errorf("%s: the watch goes on", name)
		}
	}
}

func TestEveryStepMayBeRepeatedOnAnotherConnection(t *testing.T) {
	for _, kind := range kinds {
		f := filled(kind(10), 0, 200)
		d := started(new(Scanner), f, 1)
		for more := true; more; more = must(d.step()) {
			d.Client++
			if _, _, err := d.scanner.Scan(d.Step); err != nil {
				t.Fatal(err)
			}
			d.Client++
		}
		requireState(t, d, state(f))
	}
}

func TestDumpsOfOneKeyDoNotMix(t *testing.T) {
	for _, name := range []string{"cuckoo", "imported"} {
		sc, f := new(Scanner), filled(kinds[name](10), 0, 100)
		before, first := state(f), started(sc, f, 1)
		second := started(sc, filled(f, 100, 200), 2)
		must(second.step())
		must(first.step())
		requireState(t, first, before)
		requireState(t, second, state(f))
	}
}

func TestRedisBloomStepsAreRefusedWhenInDoubt(t *testing.T) {
	sc, f := new(Scanner), filled(kinds["imported"](10), 0, 100)
	first := started(sc, f, 1)
	started(sc, filled(f, 100, 200), 2)
	first.Client = 3
	requireFailure(t, first, errInDoubt)
	again := started(sc, f, 1) // gives up the first
	again.Client = 3
	requireState(t, again, state(f))
}

func TestDumpsOfAnUnchangedFilterMayShareConnections(t *testing.T) {
	sc, f := new(Scanner), filled(kinds["imported"](10), 0, 200)
	first, second := started(sc, f, 1), started(sc, f, 1)
	must(first.step())
	second.Client = 2
	must(second.step())
	first.Client = 2
	requireState(t, first, state(f))
	requireState(t, second, state(f))
}

func TestAnEndedDumpDoesNotCutALongerOneShort(t *testing.T) {
	sc, f := new(Scanner), filled(kinds["imported"](10), 0, 5)
	must(started(sc, f, 1).rest())
	d := started(sc, filled(f, 5, 200), 2)
	must(d.step())
	d.Client = 1
	requireState(t, d, state(f))
}

func TestDumpsInProgressAreBounded(t *testing.T) {
	sc := new(Scanner)
	idle := started(sc, kinds["cuckoo"](large), 1)
	idle.Now = idleMs + 1
	requireFailure(t, idle, errUnknown)
	if !idle.watch.stopped || len(sc.byKey) != 0 {
		t.Error("an expired dump was kept")
	}
	f := kinds["bloom"](20_000)
	oldest := started(sc, f, 1)
	for range maxSessions {
		started(sc, f, 1)
	}
	requireFailure(t, oldest, errUnknown)
	if sc.copied > maxCopies || sc.copied < maxCopies/2 {
		t.Errorf("%d bytes are copied", sc.copied)
	}
	named := newDumper(sc, f)
	named.Key.Name = string(make([]byte, maxHeld/5))
	for range 3 {
		named.Iterator = 0
		must(named.step())
	}
	if sc.running.Len() != 2 {
		t.Errorf("%d dumps hold %d bytes", sc.running.Len(), sc.held)
	}
	sc.forgetAll()
	if sc.held != 0 || sc.copied != 0 || len(sc.byKey) != 0 {
		t.Errorf("%d and %d bytes are still counted", sc.held, sc.copied)
	}
}
