package commands

import "winnow/internal/spare"

// Between runs, a Runner keeps scratch space of up to these lengths.
const (
	maxIdleArgs    = 16 << 10
	maxIdleReplies = 4 * enoughReplies
	// spareFactor is how many times as much it holds as spare, for the next large command.
	spareFactor = 16
)

// spareScratch is the scratch space that large commands have left behind.
type spareScratch struct {
	args    spare.Slice[[]byte]
	flags   spare.Slice[bool]
	replies spare.Slice[byte]
}

// takeScratch takes back what putScratch gave up, if the collector has left it.
func (c *Runner) takeScratch() {
	c.args = takeIfNil(&c.spare.args, c.args)
	c.flags = takeIfNil(&c.spare.flags, c.flags)
	c.out.Buf = takeIfNil(&c.spare.replies, c.out.Buf)
}

// putScratch gives up the scratch space that is large, and lets go of the run's input.
func (c *Runner) putScratch() {
	// Arguments are written from the start, so there are none after the first nil.
	args := c.args[:cap(c.args)]
	for i := 0; i < len(args) && args[i] != nil; i++ {
		args[i] = nil
	}
	c.args = putIfLarge(&c.spare.args, c.args, maxIdleArgs)
	c.flags = putIfLarge(&c.spare.flags, c.flags, maxIdleArgs)
	c.out.Buf = putIfLarge(&c.spare.replies, c.out.Buf, maxIdleReplies)
}

func takeIfNil[T any](from *spare.Slice[T], list []T) []T {
	if list == nil {
		return from.Take()
	}
	return list
}

// putIfLarge returns what the Runner should keep of list.
func putIfLarge[T any](to *spare.Slice[T], list []T, maxIdle int) []T {
	if cap(list) <= maxIdle {
		return list
	}
	if cap(list) <= spareFactor*maxIdle {
		to.Put(list)
	}
	return nil
}
