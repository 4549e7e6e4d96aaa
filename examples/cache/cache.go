package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/redis/go-redis/v9"
)

// A cache is an HTTP handler that keeps the most recently used pages of an origin.
// It is the least that shows the idea: it takes every page to be public and unchanging.
type cache struct {
	fetch  func(ctx context.Context, uri string) ([]byte, error)
	admits func(ctx context.Context, uri string) bool
	pages  *lru.Cache[string, []byte]
}

// What a response's X-Cache header says.
const (
	hit    = "hit"
	stored = "stored"
	passed = "passed"
)

func (c *cache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet {
		http.Error(w, "only GET is served", http.StatusMethodNotAllowed)
		return
	}
	page, outcome, err := c.get(r.Context(), r.URL.RequestURI())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	w.Header().Set("X-Cache", outcome)
	_, _ = w.Write(page) // a client that has left needs nothing more
}

func (c *cache) get(ctx context.Context, uri string) (page []byte, outcome string, err error) {
	if page, ok := c.pages.Get(uri); ok {
		return page, hit, nil
	}
	page, err = c.fetch(ctx, uri)
	if err != nil || !c.admits(ctx, uri) {
		return page, passed, err
	}
	c.pages.Add(uri, page)
	return page, stored, nil
}

func always(context.Context, string) bool { return true }

// An admissionFilter admits the pages that were asked for lately, which a window filter remembers.
type admissionFilter struct {
	winnow    *redis.Client
	key       string
	errorRate float64
	capacity  int // distinct pages in one window
	window    time.Duration
}

// admits makes the filter on first use. If winnow cannot be reached, the cache works as a plain one.
func (d admissionFilter) admits(ctx context.Context, uri string) bool {
	isNew, err := d.winnow.Do(ctx, "BF.INSERT", d.key, "ERROR", d.errorRate, "CAPACITY", d.capacity,
		"WINDOW", int(d.window.Seconds()), "ITEMS", uri).BoolSlice()
	if err != nil {
		log.Print("winnow: ", err)
		return true
	}
	return !isNew[0]
}

// fetchFrom returns a function that gets pages from the origin at a base URL.
func fetchFrom(origin string) func(context.Context, string) ([]byte, error) {
	client := &http.Client{Timeout: 30 * time.Second}
	return func(ctx context.Context, uri string) ([]byte, error) {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, origin+uri, nil)
		if err != nil {
			return nil, err
		}
		response, err := client.Do(request)
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return nil, fmt.Errorf("the origin answered %s", response.Status)
		}
		return io.ReadAll(response.Body)
	}
}
