// Kmers counts the distinct k-mers of a genome, and tells which reads belong to it.
//
//	go run ./examples/kmers                             try it on a random genome and a few reads
//	go run ./examples/kmers genome.fa.gz reads.fastq    the files are FASTA or FASTQ, plain or gzip
//
// It runs winnow in its own process. A HyperLogLog counts the k-mers, so that the
// filter which then takes them is of the right size.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"winnow/server"
)

type options struct {
	k     int
	share float64
	exact bool
}

func main() {
	log.SetFlags(0)
	var o options
	flag.IntVar(&o.k, "k", 21, "the `length` of a k-mer, from 1 to 32")
	flag.Float64Var(&o.share, "share", 0.25, "a read belongs if this `share` of its k-mers are in the genome")
	flag.BoolVar(&o.exact, "exact", true, "also build an exact set, to compare")
	flag.Parse()
	if err := run(os.Stdout, o, flag.Args()); err != nil {
		log.Fatal(err)
	}
}

// run takes the path of the genome, and then those of the reads.
func run(w io.Writer, o options, paths []string) error {
	if o.k < 1 || o.k > maxK || !(o.share > 0 && o.share <= 1) {
		return errors.New("-k must be from 1 to 32, and -share above 0 and at most 1")
	}
	dir, err := os.MkdirTemp("", "winnow-kmers")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if len(paths) == 0 {
		paths, err = writeSample(dir)
		if err != nil {
			return err
		}
	}
	srv, err := server.Start(server.Options{Addr: "127.0.0.1:0", Settings: map[string]string{"dir": dir, "appendonly": "no"}})
	if err != nil {
		return err
	}
	client := redis.NewClient(&redis.Options{Addr: srv.Addr().String()})
	err = report(w, o, &index{winnow: client, k: o.k}, paths[0], paths[1:])
	return errors.Join(err, client.Close(), srv.Close())
}

func report(w io.Writer, o options, x *index, genome string, reads []string) error {
	if err := x.build(genome); err != nil {
		return err
	}
	fmt.Fprintf(w, "winnow:    about %d distinct %d-mers in %s\n", x.distinct, o.k, humanize.Bytes(uint64(x.bytes)))
	if o.exact {
		set, err := exactSet(genome, o.k)
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "exact set: %d distinct %d-mers in %s\n", len(set), o.k, humanize.Bytes(8*uint64(len(set))))
	}
	for _, path := range reads {
		err := eachSequence(path, func(name string, bases []byte) error {
			found, total, err := x.match(bases)
			if err == nil {
				_, err = fmt.Fprintf(w, "%s\t%d/%d\t%s\n", name, found, total, verdict(found, total, o.share))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// verdict asks only for a share, because one misread base spoils up to k of a read's k-mers.
func verdict(found, total int, share float64) string {
	switch {
	case total == 0:
		return "too short"
	case float64(found) >= share*float64(total):
		return "belongs"
	}
	return "foreign"
}
