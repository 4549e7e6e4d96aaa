// Cache is an HTTP cache that stores a page only on its second request, so that
// pages which are asked for once cost no write and push nothing out.
//
//	go run ./examples/cache                                  compare it with a plain cache on a Zipf trace
//	go run ./examples/cache -origin http://localhost:8000    serve that site on 127.0.0.1:8080
//
// It runs winnow in its own process. A fleet of caches would share one server.
package main

import (
	"context"
	"errors"
	"flag"
	"io"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/redis/go-redis/v9"

	"winnow/server"
)

const (
	cachePages    = 2000
	traceRequests = 100_000
)

func main() {
	origin := flag.String("origin", "", "the `URL` of a site to serve, in place of the comparison")
	listen := flag.String("listen", "127.0.0.1:8080", "the `address` to serve it on")
	flag.Parse()
	err := withWinnow(func(d admissionFilter) error {
		if *origin != "" {
			return serve(*listen, strings.TrimSuffix(*origin, "/"), d)
		}
		return demonstrate(os.Stdout, d)
	})
	if err != nil {
		log.Fatal(err)
	}
}

func withWinnow(use func(admissionFilter) error) error {
	dir, err := os.MkdirTemp("", "winnow-cache")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	srv, err := server.Start(server.Options{Addr: "127.0.0.1:0", Settings: map[string]string{"dir": dir}})
	if err != nil {
		return err
	}
	client := redis.NewClient(&redis.Options{Addr: srv.Addr().String()})
	err = use(admissionFilter{winnow: client, key: "seen", errorRate: 0.05, capacity: 100_000, window: time.Hour})
	return errors.Join(err, client.Close(), srv.Close())
}

func demonstrate(w io.Writer, d admissionFilter) error {
	plain, filtered, err := compare(newTrace(traceRequests), cachePages, d)
	if err != nil {
		return err
	}
	return report(w, plain, filtered)
}

func serve(addr, origin string, d admissionFilter) error {
	pages, err := lru.New[string, []byte](cachePages)
	if err != nil {
		return err
	}
	web := &http.Server{Addr: addr, Handler: &cache{fetchFrom(origin), d.admits, pages}, ReadTimeout: 10 * time.Second}
	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(interrupted, func() { _ = web.Close() })
	log.Printf("serving %s on http://%s; the X-Cache header tells what became of each request", origin, addr)
	if err := web.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
