package server_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"winnow/server"
)

// A test can run a winnow of its own, on a free port and a directory such as t.TempDir().
func Example() {
	dir, err := os.MkdirTemp("", "winnow")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)

	srv, err := server.Start(server.Options{Addr: "127.0.0.1:0", Settings: map[string]string{"dir": dir, "maxmemory": "64mb"}})
	if err != nil {
		log.Panic(err)
	}
	defer srv.Close()

	ctx, client := context.Background(), redis.NewClient(&redis.Options{Addr: srv.Addr().String()})
	defer client.Close()
	fmt.Println(client.BFAdd(ctx, "visitors", "ada").Result())
	fmt.Println(client.BFMExists(ctx, "visitors", "ada", "bob").Result())
	// Output:
	// true <nil>
	// [true false] <nil>
}
