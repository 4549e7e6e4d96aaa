package commands

import (
	"bytes"

	"winnow/internal/filter"
	"winnow/internal/resp"
	"winnow/internal/value"
)

const (
	// maxBatch is how many consecutive commands on one key share a hold of its lock.
	maxBatch = 1024
	// maxSpread is how many on different keys are looked up together.
	maxSpread = 64
)

// executeBatch runs the command that ends at in[size], which is "name key item",
// with those after it that are spelt the same. It returns the size of them all.
// Finding them costs a comparison of bytes, not a parse and a lookup.
func (c *Runner) executeBatch(cmd *command, in []byte, size int) int {
	key, item := c.args[1], c.args[2]
	c.keys = append(c.keys[:0], key)
	c.items = append(c.items[:0], item)
	if in[0] == '*' && c.session.tracking == nil && size < len(in) {
		itemAt := bulkStart(in, size, item)
		size = c.gatherItems(in, size, in[:itemAt])
		if len(c.items) == 1 {
			size = c.gatherKeys(cmd, in, size, in[:bulkStart(in, itemAt, key)])
		}
	}
	if len(c.keys) == 1 {
		c.execute(cmd, c.args)
	} else {
		c.executeSpread(cmd)
	}
	return size
}

// bulkStart returns where the bulk string that ends at in[end] begins.
func bulkStart(in []byte, end int, arg []byte) int {
	return bytes.LastIndexByte(in[:end-len(arg)-2], '$')
}

// gatherItems appends the items of the commands from in[size] on that begin with
// prefix, which runs to the end of the key. It returns where they end.
func (c *Runner) gatherItems(in []byte, size int, prefix []byte) int {
	items := c.items
	for len(items) < maxBatch && bytes.HasPrefix(in[size:], prefix) {
		item, next := resp.ShortBulk(in, size+len(prefix))
		if next == 0 {
			break
		}
		items = append(items, item)
		size = next
	}
	c.items = items
	return size
}

// gatherKeys appends the keys and items of the commands from in[size] on that
// begin with prefix, which runs to the end of the name. It returns where they end.
// It stops at a key that is refused, and where a run on one key begins, since
// that is faster as a batch of its own.
func (c *Runner) gatherKeys(cmd *command, in []byte, size int, prefix []byte) int {
	for len(c.keys) < maxSpread && bytes.HasPrefix(in[size:], prefix) {
		key, next := resp.ShortBulk(in, size+len(prefix))
		if next == 0 || bytes.Equal(key, c.keys[len(c.keys)-1]) {
			break
		}
		item, next := resp.ShortBulk(in, next)
		if next == 0 || c.engine.keyRules != nil && c.admitKey(cmd, key) != nil {
			break
		}
		c.keys = append(c.keys, key)
		c.items = append(c.items, item)
		size = next
	}
	return size
}

// executeSpread runs one command for each of c.keys, with the item at the same index.
func (c *Runner) executeSpread(cmd *command) {
	start := len(c.out.Buf)
	c.tx.EachKey(c.session.db, c.keys, cmd.is(writes), func(i int, v value.Value) {
		if f, ok := v.(filter.Prefetcher); ok {
			f.Prefetch(c.items[i])
		}
	}, func(i int) {
		c.callEach(c.keys[i], c.items[i:i+1])
	})
	c.finish(cmd, c.args, start, len(c.keys))
}

// executeRepeats runs the command that ends at in[size], and those after it that
// have its name, key and number of arguments. It returns the size of them all.
func (c *Runner) executeRepeats(cmd *command, in []byte, size int) int {
	start := len(c.out.Buf)
	args := c.args
	// in[:head] is the count, the name and the key. head is 0 if the key is long.
	_, head := resp.ShortBulk(in, bytes.IndexByte(in, '\n')+1)
	_, head = resp.ShortBulk(in, head)
	c.tx.LockKey(args[1], cmd.is(writes))
	calls := c.call(cmd, args)
	for head > 0 && calls*len(args) < 4*maxBatch && len(c.out.Buf) < enoughReplies && bytes.HasPrefix(in[size:], in[:head]) {
		var next int
		c.keys, next = resp.ShortBulks(in, size+head, len(args), append(c.keys[:0], args[:2]...))
		if len(c.keys) < len(args) {
			break
		}
		calls += c.call(cmd, c.keys)
		size = next
	}
	c.tx.Unlock()
	c.finish(cmd, args, start, calls)
	return size
}

// callEach runs a batch on one key, whose lock is held. An error for the key answers every item.
func (c *Runner) callEach(key []byte, items [][]byte) {
	c.batched = uint64(len(items) - 1)
	err := c.cmd.each(c, key, items)
	c.batched = 0
	if err != nil {
		for range items {
			c.fail(err)
		}
	}
}
