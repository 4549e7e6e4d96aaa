package plan

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestTextbookSizesMatchKnownValues(t *testing.T) {
	for q, want := range map[Question]string{
		{Items: 1e9, Bytes: 1e9}:     "1,000,000,000 2.16% 1 GB 8.0 6",
		{Items: 1e6, Error: 0.01}:    "1,000,000 1% 1.2 MB 9.6 7",
		{Error: 1e-6, Bytes: 1.25e9}: "347,763,487 1e-06 1.25 GB 28.8 20",
		{Items: 1000, Bytes: 1}:      "1,000 100% 1 B 0.0 1",
	} {
		answer, err := Solve(q)
		if got := strings.ReplaceAll(answer.Textbook.cells(), "\t", " "); err != nil || got != want {
			t.Errorf("%+v gave %s, %v; want %s", q, got, err, want)
		}
	}
}

func TestQuestionsWithoutAnswersAreRefused(t *testing.T) {
	for _, q := range []Question{
		{}, {Items: 1}, {Items: 1, Error: 0.1, Bytes: 1},
		{Items: math.MaxInt64, Error: 1e-15}, {Bytes: math.MaxInt64, Error: 0.9}, {Bytes: 1, Error: 1e-9},
	} {
		if answer, err := Solve(q); err == nil {
			t.Errorf("%+v gave %+v", q, answer)
		}
	}
}

// Asked for the memory of its own offer, each kind must offer as much again and stay within it.
func TestOffersFitAndAgree(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 20 {
		items, rate := uint64(nthRoundNumber(random.IntN(6*perDecade), 4)), nthRoundNumber(random.IntN(7*perDecade), -8)
		for _, k := range kinds {
			bytes := k.offer(Question{Items: items, Error: rate}).Bytes
			most, lowest := k.offer(Question{Error: rate, Bytes: bytes}), k.offer(Question{Items: items, Bytes: bytes})
			// A layer may trade a few percent of memory for speed, so size is not quite monotone.
			if most.Bytes > bytes || lowest.Bytes > bytes || float64(most.Items) < 0.94*float64(items) || lowest.Error > 3*rate {
				t.Errorf("%s, %d items at %g in %d bytes: got %+v and %+v", k.name, items, rate, bytes, most.Size, lowest.Size)
			}
			if !strings.Contains(most.Command, fmt.Sprint(" ", most.Items)) {
				t.Errorf("%q does not reserve %d", most.Command, most.Items)
			}
		}
	}
}

func TestKindThatCannotBeMadeSaysWhy(t *testing.T) {
	answer, _ := Solve(Question{Items: 1e9, Bytes: 1e9})
	var out strings.Builder
	if err := answer.WriteTable(&out); err != nil || strings.Count(out.String(), "cannot be made in that memory") != 2 {
		t.Errorf("got %v and\n%s", err, &out)
	}
}
