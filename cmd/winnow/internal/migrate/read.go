package migrate

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math"

	"winnow/internal/dump"
	"winnow/internal/filter/redisbloom"
)

// A chunk is one answer of SCANDUMP.
type chunk struct {
	iterator int64
	data     []byte
}

// A reader reads one key's dump, with the commands of a family.
type reader struct {
	database
	family string
	key    key
}

// read gives take each chunk of the dump, and fails unless they are all of it.
func (r reader) read(ctx context.Context, take func(chunk) error) error {
	if r.server.winnow || r.family == standard {
		return r.all(ctx, take)
	}
	// RedisBloom does not notice when a write moves a fingerprint into a part that was already sent.
	// If a second reading gives the same, every part was as it was sent at the time between the two.
	first, err := r.digest(ctx, take)
	if err != nil {
		return err
	}
	second, err := r.digest(ctx, nil)
	if err == nil && first != second {
		return errChanged
	}
	return err
}

// digest is equal for two values only if their dumps are. It gives the chunks to take, unless that is nil.
func (r reader) digest(ctx context.Context, take func(chunk) error) (string, error) {
	sum := sha256.New()
	err := r.all(ctx, func(c chunk) error {
		sum.Write(dump.Content(c.data))
		if take == nil {
			return nil
		}
		return take(c)
	})
	return string(sum.Sum(nil)), err
}

func (r reader) all(ctx context.Context, take func(chunk) error) error {
	c, err := r.step(ctx, 0)
	switch {
	case err != nil:
		return err
	case c.iterator == 0 && r.family == counting:
		return r.emptyCuckoo(ctx, take)
	}
	end, err := r.lastIterator(c)
	if err != nil {
		return err
	}
	return r.from(ctx, c, end, take)
}

// from reads on from a chunk to the iterator end, or to the last answer if end is 0.
func (r reader) from(ctx context.Context, c chunk, end int64, take func(chunk) error) (err error) {
	for c.iterator != 0 {
		if err := take(c); err != nil {
			return err
		}
		if c.iterator == end {
			// One more step lets winnow end the dump. Its answer is dropped, because
			// RedisBloom may send a layer that was added after the header was read.
			_, err = r.step(ctx, end)
			return err
		}
		c, err = r.step(ctx, c.iterator)
	}
	if err == nil && end != 0 {
		return errChanged
	}
	return err
}

// lastIterator works out from a header of RedisBloom's where its dump ends.
func (r reader) lastIterator(header chunk) (int64, error) {
	if dump.IsOwn(header.iterator, header.data) {
		return 0, nil
	}
	bodySize := redisbloom.BloomBodySize
	if r.family == counting {
		bodySize = redisbloom.CuckooBodySize
	}
	size, err := bodySize(header.data)
	return size + 1, err
}

func (r reader) ask(ctx context.Context, verb string, args ...any) ([]any, error) {
	cmd := r.Do(ctx, append([]any{r.family + verb, r.key.name}, args...)...)
	err := cmd.Err()
	if refusedWith(err, "ERR not found") || refusedWith(err, "ERR no such key") {
		return nil, errVanished
	}
	if err != nil {
		return nil, r.explain(err)
	}
	return cmd.Slice()
}

func (r reader) step(ctx context.Context, iterator int64) (chunk, error) {
	answer, err := r.ask(ctx, "SCANDUMP", iterator)
	if err != nil {
		return chunk{}, err
	}
	if len(answer) == 2 {
		next, ok := answer[0].(int64)
		if data, _ := answer[1].(string); ok && (next == 0 || next > iterator) {
			return chunk{next, []byte(data)}, nil
		}
	}
	return chunk{}, unexpected("SCANDUMP")
}

// emptyCuckoo makes up the dump that RedisBloom does not give: a header, and zeros.
func (r reader) emptyCuckoo(ctx context.Context, take func(chunk) error) error {
	header, err := r.cuckooHeader(ctx)
	if err != nil {
		return err
	}
	sizes, err := header.LayerSizes()
	if err != nil {
		return fmt.Errorf("CF.INFO: %w", err)
	}
	c := chunk{iterator: 1, data: header.Append(nil)}
	zeros := make([]byte, min(sizes[len(sizes)-1], dump.RedisChunkSize))
	err = take(c)
	for _, left := range sizes {
		for ; left > 0 && err == nil; left -= int64(len(c.data)) {
			c.data = zeros[:min(left, dump.RedisChunkSize)]
			c.iterator += int64(len(c.data))
			err = take(c)
		}
	}
	return err
}

func (r reader) cuckooHeader(ctx context.Context) (redisbloom.CuckooHeader, error) {
	answer, err := r.ask(ctx, "INFO")
	info := map[string]uint64{}
	for ; len(answer) >= 2; answer = answer[2:] {
		name, _ := answer[0].(string)
		n, _ := answer[1].(int64)
		info[name] = uint64(n)
	}
	if info["Number of items inserted"] != 0 {
		err = errChanged
	}
	short := func(name string) uint16 { return uint16(min(info[name], math.MaxUint16)) }
	return redisbloom.CuckooHeader{
		Buckets: info["Number of buckets"], Deletes: info["Number of items deleted"], Layers: info["Number of filters"],
		BucketSize: short("Bucket size"), MaxIterations: short("Max iterations"), Expansion: short("Expansion rate"),
	}, err
}
