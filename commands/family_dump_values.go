package commands

import (
	"errors"
	"math"

	"winnow/internal/dump"
	"winnow/internal/rdb"
	"winnow/internal/resp"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// This file has the commands that carry a value of any type: whole, or in chunks.

const (
	errBusyKey         replyError = "BUSYKEY Target key name already exists."
	errBadPayload      replyError = "ERR DUMP payload version or checksum are wrong"
	errBadFormat       replyError = "ERR Bad data format"
	errDraft           replyError = "ERR the value is not fully loaded: send the rest of its chunks, or DEL it"
	errRestoreTooLarge replyError = "ERR the payload unpacks to more than 256 MiB: use winnow migrate, or the filter's SCANDUMP and LOADCHUNK"
	errDumpTooLarge    replyError = "ERR the value is too large for DUMP, as RESTORE takes at most 64 MiB: " +
		"use SCANDUMP and LOADCHUNK, or winnow export and winnow import"
)

// wholeValue returns what a key holds, or nil. A half-loaded value has no dump.
func (c *Runner) wholeValue(key []byte) (value.Value, error) {
	e := c.get(key)
	if e == nil {
		return nil, nil
	}
	if _, isDraft := e.Value().(value.Draft); isDraft {
		return nil, errDraft
	}
	return e.Value(), nil
}

func dumpKey(c *Runner, args [][]byte) error {
	v, err := c.wholeValue(args[1])
	if err != nil {
		return err
	}
	if v == nil {
		c.out.Null()
		return nil
	}
	if rdb.HasForm(v) {
		return dumpForRedis(c, v)
	}
	if !c.affordScratch(dump.PayloadBytes(v, resp.MaxArgument)) {
		return nil
	}
	payload, err := dump.Payload(v, resp.MaxArgument)
	if err != nil {
		return errDumpTooLarge
	}
	c.out.Bulk(payload)
	return nil
}

// dumpForRedis answers with a payload that Redis takes too.
func dumpForRedis(c *Runner, v value.Value) error {
	if value.Size(v) > maxUnpacked {
		return errDumpTooLarge
	}
	size, err := rdb.PayloadSize(v)
	switch {
	case err != nil:
		return err
	case size > resp.MaxArgument:
		return errDumpTooLarge
	case !c.affordScratch(int(size)):
		return nil
	}
	payload, err := rdb.AppendPayload(make([]byte, 0, size), v)
	if err == nil {
		c.out.Bulk(payload)
	}
	return err
}

type restoreOptions struct{ replace, absolute bool }

// parseRestoreOptions checks IDLETIME and FREQ as Redis does. They steer eviction, so they have no effect.
func parseRestoreOptions(args [][]byte) (o restoreOptions, _ error) {
	var hasIdleTime, hasFrequency bool
	for ; len(args) > 0; args = args[1:] {
		switch {
		case is(args[0], "REPLACE"):
			o.replace = true
			continue
		case is(args[0], "ABSTTL"):
			o.absolute = true
			continue
		case is(args[0], "IDLETIME") && len(args) > 1 && !hasFrequency:
			hasIdleTime = true
		case is(args[0], "FREQ") && len(args) > 1 && !hasIdleTime:
			hasFrequency = true
		default:
			return o, errSyntax
		}
		args = args[1:]
		n, ok := resp.ParseInt(args[0])
		switch {
		case !ok:
			return o, errInteger
		case hasIdleTime && n < 0:
			return o, errors.New("Invalid IDLETIME value, must be >= 0")
		case hasFrequency && (n < 0 || n > 255):
			return o, errors.New("Invalid FREQ value, must be >= 0 and <= 255")
		}
	}
	return o, nil
}

func (o restoreOptions) deadline(arg []byte, now int64) (int64, error) {
	ttl, ok := resp.ParseInt(arg)
	switch {
	case !ok:
		return 0, errInteger
	case ttl < 0:
		return 0, errors.New("Invalid TTL value, must be >= 0")
	case ttl == 0 || o.absolute:
		return ttl, nil
	case ttl > math.MaxInt64-now:
		return 0, errors.New("invalid expire time in 'restore' command")
	}
	return now + ttl, nil
}

func restoreKey(c *Runner, args [][]byte) error {
	key := args[1]
	o, err := parseRestoreOptions(args[4:])
	if err != nil {
		return err
	}
	old := c.get(key)
	if old != nil && !o.replace {
		return errBusyKey
	}
	deadline, err := o.deadline(args[2], c.tx.Now())
	if err != nil {
		return err
	}
	v, fill, err := c.openPayload(args[3])
	if err != nil {
		return err
	}
	if deadline != 0 && deadline <= c.tx.Now() {
		value.Free(v, c.tx.Pool())
		if old != nil {
			c.tx.Delete(old)
		}
		c.out.OK()
		return nil
	}
	e, err := c.put(key, v, deadline)
	if err != nil {
		return err
	}
	if fill != nil {
		c.tx.Update(e, fill)
	}
	c.out.OK()
	return nil
}

// openPayload checks a payload and returns its value. If fill is not nil, it must finish the value once that has a key.
func (c *Runner) openPayload(payload []byte) (v value.Value, fill func(*value.Edit), _ error) {
	if !dump.IsPayload(payload) {
		v, err := c.readRedisPayload(payload)
		return v, nil, err
	}
	filling, err := c.engine.values.Open(payload, c.tx.Pool())
	switch {
	case errors.Is(err, dump.ErrDamaged):
		return nil, nil, errBadPayload
	case errors.Is(err, wire.ErrMalformed):
		return nil, nil, errBadFormat
	case err != nil:
		return nil, nil, err
	}
	return filling.Draft, filling.Fill, nil
}

// maxUnpacked is the largest value that the store puts in one piece.
const maxUnpacked = 256 << 20

func (c *Runner) readRedisPayload(payload []byte) (value.Value, error) {
	pool := c.tx.Pool()
	v, err := rdb.ReadPayload(payload, pool)
	if err != nil {
		return nil, err
	}
	// The log takes the value unpacked, and then copies it. What the client has sent, it has paid for.
	size := value.Size(v)
	if size > maxUnpacked {
		err = errRestoreTooLarge
	} else if !c.affordScratch(2 * (int(size) - len(payload))) {
		err = errRestoreTooLarge // nobody will see it
	}
	if err != nil {
		value.Free(v, pool)
		return nil, err
	}
	return v, nil
}

func scanValue(c *Runner, args [][]byte) error {
	iterator, ok := resp.ParseInt(args[2])
	if !ok {
		return errInteger
	}
	v, err := c.wholeValue(args[1])
	switch {
	case iterator != 0: // a dump that has begun outlasts its key
	case err != nil:
		return err
	case v == nil:
		return errNoSuchKey
	}
	return scanDump(c, args[1], dump.Step{Value: v, Iterator: iterator, Budget: c.tx.Pool().Budget}, func() { c.out.String("") })
}

func loadValueChunk(c *Runner, args [][]byte) error {
	key, data := args[1], args[3]
	iterator, ok := resp.ParseInt(args[2])
	if !ok {
		return errInteger
	}
	e, draft, err := lookup[*dump.Draft](c, key, nil)
	switch {
	case e == nil:
		draft, err = c.engine.values.Begin(iterator, data, c.tx.Pool())
		if err == nil {
			_, err = c.put(key, draft, 0)
		}
	case draft == nil:
		return errBusyKey
	default:
		c.tx.Update(e, func(edit *value.Edit) { err = draft.Load(iterator, data, edit) })
	}
	if err == nil {
		c.out.OK()
	}
	return err
}
