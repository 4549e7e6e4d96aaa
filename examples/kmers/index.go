package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"os"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

const (
	maxK      = 32 // A k-mer is two bits a base, in one word.
	errorRate = 0.01
	batchSize = 4096
)

// kmers yields each run of k known bases. A read may be of either strand, so a
// k-mer and its reverse complement are one: the lesser of the two stands for both.
func kmers(bases []byte, k int) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		var forward, reverse uint64
		known := 0
		for _, base := range bases {
			code := strings.IndexByte("ACGT", base)
			if code < 0 {
				known = 0
				continue
			}
			forward = (forward<<2 | uint64(code)) & (1<<(2*k) - 1)
			reverse = reverse>>2 | uint64(3-code)<<(2*(k-1))
			known++
			if known >= k && !yield(min(forward, reverse)) {
				return
			}
		}
	}
}

// An index is the k-mers of a genome, in winnow.
type index struct {
	winnow *redis.Client
	k      int

	distinct int64 // an estimate
	bytes    int64 // of the counter and the filter
}

// build reads the genome twice: to count its k-mers, and to add them to a filter for that many.
func (x *index) build(path string) error {
	ctx := context.Background()
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s: the genome must be a file, since it is read twice", path)
	}
	err := x.eachGenomeBatch(path, func(items []any) error { return x.winnow.PFAdd(ctx, "count", items...).Err() })
	if err != nil {
		return err
	}
	x.distinct, err = x.winnow.PFCount(ctx, "count").Result()
	if err != nil {
		return err
	}
	if x.distinct == 0 {
		return fmt.Errorf("%s: no sequence has %d known bases in a row", path, x.k)
	}
	capacity := x.distinct + x.distinct/40 // That is three standard errors of the count to spare.
	if err := x.winnow.BFReserve(ctx, "kmers", errorRate, capacity).Err(); err != nil {
		return err
	}
	err = x.eachGenomeBatch(path, func(items []any) error { return x.winnow.BFMAdd(ctx, "kmers", items...).Err() })
	if err != nil {
		return err
	}
	for _, key := range []string{"count", "kmers"} {
		size, err := x.winnow.MemoryUsage(ctx, key).Result()
		if err != nil {
			return err
		}
		x.bytes += size
	}
	return nil
}

// match returns how many of a read's k-mers may be in the genome, and how many it has.
func (x *index) match(bases []byte) (found, total int, _ error) {
	err := x.eachBatch(bases, func(items []any) error {
		answers, err := x.winnow.BFMExists(context.Background(), "kmers", items...).Result()
		total += len(answers)
		for _, yes := range answers {
			if yes {
				found++
			}
		}
		return err
	})
	return found, total, err
}

func (x *index) eachGenomeBatch(path string, send func(items []any) error) error {
	return eachSequence(path, func(_ string, bases []byte) error { return x.eachBatch(bases, send) })
}

// eachBatch gives the k-mers of a sequence as go-redis takes them.
func (x *index) eachBatch(bases []byte, send func(items []any) error) error {
	var items []any
	for kmer := range kmers(bases, x.k) {
		if len(items) == batchSize {
			if err := send(items); err != nil {
				return err
			}
			items = items[:0]
		}
		items = append(items, binary.BigEndian.AppendUint64(nil, kmer))
	}
	if len(items) == 0 {
		return nil
	}
	return send(items)
}

// exactSet returns the smallest plain set of a genome's k-mers: a sorted array. A hash table would be larger.
func exactSet(path string, k int) (set []uint64, _ error) {
	err := eachSequence(path, func(_ string, bases []byte) error {
		set = slices.AppendSeq(set, kmers(bases, k))
		return nil
	})
	slices.Sort(set)
	return slices.Compact(set), err
}
