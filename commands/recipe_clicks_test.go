package commands

import (
	"fmt"
	"strings"
	"testing"
)

// This is the recipe "Catch repeated clicks on an advert" of docs/recipes.md, on a clock that the
// test moves. Among visitors who click once, 20 click every minute, and 20 every five minutes.
func TestRepeatedClicksRecipe(t *testing.T) {
	const perSecond, seconds, regulars = 100_000 / 600, 800, 20
	b := newBench(t, nil)
	b.pipeline("BF.RESERVE clicked 0.001 100000 WINDOW 600; CMS.INITBYDIM repeats 2000 5 WINDOW 600; TOPK.RESERVE repeaters 20 WINDOW 600")
	site := clickSite{bench: b, t: t, billedAt: map[string]int{}, blocked: map[string]bool{}}
	for ; site.second < seconds; site.second++ {
		b.nowMs += 1000
		var visitors []string
		for i := range perSecond {
			visitors = append(visitors, fmt.Sprint("once:", site.second*perSecond+i))
		}
		for _, period := range []int{60, 300} {
			if site.second%period < regulars {
				visitors = append(visitors, fmt.Sprint("every:", period, ":", site.second%period))
			}
		}
		site.click(visitors)
	}

	size := b.store.Stats().Used
	t.Logf("%d of %d first clicks were not billed; the three keys take %d bytes", site.unbilled, perSecond*seconds, size)
	if site.unbilled > perSecond*seconds/1000 || size > 800_000 {
		t.Error("that is more than the recipe says")
	}
	list := b.do("TOPK.LIST", "repeaters")
	for i := range regulars {
		visitor := fmt.Sprint("every:60:", i)
		if !site.blocked[visitor] || !strings.Contains(list, visitor+"\r\n") {
			t.Errorf("%s is not both blocked and listed", visitor)
		}
	}
	if len(site.blocked) != regulars {
		t.Errorf("others are blocked too: %v", site.blocked)
	}
	b.nowMs += 675_000
	if got := b.do("CMS.QUERY", "repeats", "every:60:0") + b.do("TOPK.LIST", "repeaters"); got != "*1\r\n:0\r\n*0\r\n" {
		t.Errorf("after a pause of 11 minutes and 15 seconds: %q", got)
	}
}

// A clickSite follows the recipe, and checks its bills against exact records.
type clickSite struct {
	*bench
	t        *testing.T
	second   int
	billedAt map[string]int
	blocked  map[string]bool
	unbilled int // first clicks that were taken for repeats
}

func (s *clickSite) click(visitors []string) {
	insert := []string{"BF.INSERT", "clicked", "NOCREATE", "KEEP", "ITEMS"}
	for _, visitor := range visitors {
		insert = append(insert, "ad:7/"+visitor)
	}
	for i, isNew := range numbersOf(s.t, s.do(insert...)) {
		visitor := visitors[i]
		last, wasBilled := s.billedAt[visitor]
		if isNew == 1 {
			if wasBilled && s.second-last <= 600 {
				s.t.Fatalf("%s was billed twice in %d seconds", visitor, s.second-last)
			}
			s.billedAt[visitor] = s.second
			continue
		}
		if !wasBilled || s.second-last > 660 {
			s.unbilled++
		}
		s.do("TOPK.ADD", "repeaters", visitor)
		if numbersOf(s.t, s.do("CMS.INCRBY", "repeats", visitor, "1"))[0] > 5 {
			s.blocked[visitor] = true
		}
	}
}
