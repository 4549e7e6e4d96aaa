package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	lru "github.com/hashicorp/golang-lru/v2"
)

func TestKeepsOneHitWondersOut(t *testing.T) {
	var plain, filtered result
	err := withWinnow(func(d admissionFilter) (err error) {
		plain, filtered, err = compare(newTrace(traceRequests/10), cachePages/10, d)
		return err
	})
	var table strings.Builder
	if err == nil {
		err = report(&table, plain, filtered)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Log(table.String())
	if plain.wonders < 1000 || plain.keptOut() != 0 || filtered.keptOut() < 0.95 {
		t.Error("the filter must keep out 95% of the wonders, and a plain cache none")
	}
	if filtered.writes > plain.writes/2 || filtered.hits <= plain.hits {
		t.Error("the filter must halve the writes and raise the hit rate")
	}
}

func TestStoresAPageOnItsSecondRequest(t *testing.T) {
	var fetches atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		if r.URL.Path == "/gone" {
			w.WriteHeader(http.StatusNotFound)
		}
		fmt.Fprint(w, r.URL)
	}))
	defer origin.Close()
	err := withWinnow(func(d admissionFilter) error {
		pages, err := lru.New[string, []byte](10)
		web := httptest.NewServer(&cache{fetchFrom(origin.URL), d.admits, pages})
		defer web.Close()
		expect(t, web.URL+"/a?b", "200 passed /a?b", "200 stored /a?b", "200 hit /a?b")
		expect(t, web.URL+"/gone", "502  the origin answered 404", "502  the origin answered 404")
		return err
	})
	if err != nil || fetches.Load() != 4 {
		t.Errorf("%d fetches, error %v", fetches.Load(), err)
	}
}

func expect(t *testing.T, url string, answers ...string) {
	t.Helper()
	for _, want := range answers {
		response, err := http.Get(url)
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if got := fmt.Sprintf("%d %s %s", response.StatusCode, response.Header.Get("X-Cache"), body); !strings.HasPrefix(got, want) {
			t.Errorf("got %q (error %v), wanted %q", got, err, want)
		}
	}
}
