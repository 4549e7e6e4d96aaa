package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"text/tabwriter"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A trace is a run of requests whose popularity follows Zipf's law, as a web site's do.
type trace struct {
	uris   []string
	counts map[string]int
}

func newTrace(requests int) trace {
	const exponent, sitePages = 1.05, 1_000_000
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), exponent, 1, sitePages-1)
	t := trace{counts: map[string]int{}}
	for range requests {
		uri := fmt.Sprint("/page/", zipf.Uint64())
		t.uris = append(t.uris, uri)
		t.counts[uri]++
	}
	return t
}

// A result counts what a cache did with a trace. A wonder is a page that is asked for once.
type result struct{ requests, hits, writes, wonders, wondersStored int }

func (r result) hitRate() float64 { return float64(r.hits) / float64(r.requests) }
func (r result) keptOut() float64 { return 1 - float64(r.wondersStored)/float64(r.wonders) }

func (t trace) play(h http.Handler) result {
	r := result{requests: len(t.uris)}
	for _, uri := range t.uris {
		response := httptest.NewRecorder()
		h.ServeHTTP(response, httptest.NewRequest(http.MethodGet, uri, nil))
		r.count(response.Header().Get("X-Cache"), t.counts[uri] == 1)
	}
	return r
}

func (r *result) count(outcome string, wonder bool) {
	switch outcome {
	case hit:
		r.hits++
	case stored:
		r.writes++
	}
	if wonder {
		r.wonders++
	}
	if wonder && outcome == stored {
		r.wondersStored++
	}
}

// compare plays a trace through two caches of one size, on a filter with no room to spare.
func compare(t trace, size int, d admissionFilter) (plain, filtered result, _ error) {
	d.capacity = len(t.counts)
	pages, err := lru.New[string, []byte](size)
	if err != nil {
		return plain, filtered, err
	}
	fetch := func(_ context.Context, uri string) ([]byte, error) { return []byte("the page at " + uri), nil }
	plain = t.play(&cache{fetch, always, pages})
	pages.Purge()
	return plain, t.play(&cache{fetch, d.admits, pages}), nil
}

func report(w io.Writer, plain, filtered result) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "%d requests, %d of them for one-hit wonders\n\n", plain.requests, plain.wonders)
	fmt.Fprintln(table, "\tcache writes\thit rate\twonders kept out")
	row := func(name string, r result) {
		fmt.Fprintf(table, "%s\t%d\t%.1f%%\t%.1f%%\n", name, r.writes, 100*r.hitRate(), 100*r.keptOut())
	}
	row("without the filter", plain)
	row("with the filter", filtered)
	return table.Flush()
}
