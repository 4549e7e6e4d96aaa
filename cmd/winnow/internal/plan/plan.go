// Package plan sizes a filter: from two of items, error rate and memory, it finds the third.
//
// The textbook filter of m bits for n items (Broder and Mitzenmacher, "Network
// Applications of Bloom Filters: A Survey", 2004) has
//
//	k = m/n ln 2 hashes,   rate = (1 - e^(-kn/m))^k,   m/n = -ln(rate) / (ln 2)^2
//
// Each of winnow's kinds is sized by the code that makes it, searched backwards where need be.
package plan

import (
	"cmp"
	"errors"
	"math"
	"sort"
	"strconv"

	"winnow/internal/filter/bloom"
	"winnow/internal/quantity"
)

// A Question has two of its three fields. The other is zero.
type Question struct {
	Items uint64
	Error float64
	Bytes int64
}

// A Size is one way to meet a Question.
type Size struct {
	Items       uint64  `json:"items"`
	Error       float64 `json:"error"`
	Bytes       int64   `json:"bytes"`
	BitsPerItem float64 `json:"bits_per_item"`
	Hashes      int     `json:"hashes,omitempty"`
}

// An Offer is what one kind of filter would really take, or why it cannot be made.
type Offer struct {
	Kind string `json:"kind"`
	*Size
	Command string `json:"command,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// An Answer sets the textbook's figures beside winnow's.
type Answer struct {
	Textbook Size    `json:"textbook"`
	Filters  []Offer `json:"filters"`
	// Unreserved estimates what the standard offer's items would take without a capacity.
	Unreserved *Size `json:"unreserved,omitempty"`
}

// Solve answers q.
func Solve(q Question) (Answer, error) {
	if !q.hasTwo() {
		return Answer{}, errors.New("give exactly two of --items, --error and --memory, each above 0")
	}
	textbook, err := q.textbook()
	if err != nil {
		return Answer{}, err
	}
	answer := Answer{Textbook: textbook}
	for _, k := range kinds {
		answer.Filters = append(answer.Filters, k.offer(q))
	}
	if standard := answer.standard(); standard != nil {
		bytes := bloom.UnreservedBytes(standard.Error, standard.Items)
		answer.Unreserved = &Size{Items: standard.Items, Error: standard.Error, Bytes: bytes, BitsPerItem: 8 * float64(bytes) / float64(standard.Items)}
	}
	return answer, nil
}

// standard returns the size of the standard filter, which is the first kind, or nil if it cannot be made.
func (a Answer) standard() *Size { return a.Filters[0].Size }

func (q Question) hasTwo() bool {
	given := 0
	for _, field := range []float64{float64(q.Items), q.Error, float64(q.Bytes)} {
		if field > 0 {
			given++
		}
	}
	return given == 2
}

func (q Question) textbook() (Size, error) {
	if q.Error == 0 {
		perItem := 8 * float64(q.Bytes) / float64(q.Items)
		k := hashesFor(perItem)
		return Size{q.Items, math.Pow(-math.Expm1(-float64(k)/perItem), float64(k)), q.Bytes, perItem, k}, nil
	}
	perItem := -math.Log(q.Error) / (math.Ln2 * math.Ln2)
	items := math.Floor(8 * float64(q.Bytes) / perItem)
	bytes := math.Ceil(float64(q.Items) * perItem / 8)
	switch {
	case max(items, bytes) >= 1<<63:
		return Size{}, errors.New("the answer is beyond 2^63, and beyond any machine")
	case max(items, bytes) < 1:
		return Size{}, errors.New("that memory does not hold one item at that error rate")
	}
	return Size{cmp.Or(q.Items, uint64(items)), q.Error, cmp.Or(q.Bytes, int64(bytes)), perItem, hashesFor(perItem)}, nil
}

// hashesFor stops at the number that reaches the lowest rate that winnow takes.
func hashesFor(bitsPerItem float64) int {
	return int(min(max(math.Round(bitsPerItem*math.Ln2), 1), math.Ceil(-math.Log2(quantity.MinRate))))
}

func (k kind) offer(q Question) Offer {
	items, rate := q.Items, q.Error
	fits := func(items uint64, rate float64) bool {
		bytes, _, err := k.size(items, rate)
		return err == nil && bytes <= q.Bytes
	}
	if rate == 0 {
		rate = lowestRate(func(rate float64) bool { return fits(items, rate) })
	}
	if items == 0 {
		items = mostItems(func(items uint64) bool { return fits(items, rate) })
	}
	if rate == 0 || items == 0 {
		return Offer{Kind: k.name, Problem: "cannot be made in that memory"}
	}
	bytes, hashes, err := k.size(items, rate)
	if err != nil {
		return Offer{Kind: k.name, Problem: err.Error()}
	}
	size := Size{items, rate, bytes, 8 * float64(bytes) / float64(items), hashes}
	return Offer{Kind: k.name, Size: &size, Command: k.command(items, rate)}
}

// The searches go through numbers of three significant digits, which make a tidy command.
const perDecade = 900

// nthRoundNumber counts through 1.00, 1.01, ... 9.99, 10.0, 10.1 and so on, and multiplies by 10^exponent.
func nthRoundNumber(step, exponent int) float64 {
	x, _ := strconv.ParseFloat(strconv.Itoa(100+step%perDecade)+"e"+strconv.Itoa(step/perDecade+exponent-2), 64)
	return x
}

// lowestRate returns the lowest rate that fits, from 1e-15 to 0.25, or 0. No filter is sized for a looser one.
func lowestRate(fits func(float64) bool) float64 {
	const steps = 14*perDecade + 151 // Fourteen decades lead to 0.1, and 150 more steps to 0.25.
	step := sort.Search(steps, func(step int) bool { return fits(nthRoundNumber(step, -15)) })
	if step == steps {
		return 0
	}
	return nthRoundNumber(step, -15)
}

// mostItems returns the most items that fit, or 0.
func mostItems(fits func(uint64) bool) uint64 {
	const steps = 15 * perDecade
	step := sort.Search(steps, func(step int) bool { return !fits(uint64(nthRoundNumber(step, 0))) })
	if step == 0 {
		return 0
	}
	return uint64(nthRoundNumber(step-1, 0))
}
