package commands

import (
	"math"

	"winnow/internal/resp"
	"winnow/store"
)

func moveKey(c *Runner, args [][]byte) error {
	db, err := parseDB(args[2])
	if err != nil {
		return err
	}
	if db == c.session.db {
		return errSameObject
	}
	e := c.get(args[1])
	moves := e != nil && c.tx.Get(db, args[1]) == nil
	if moves {
		c.tx.Move(e, db)
	}
	c.out.Bit(moves)
	return nil
}

func swapDB(c *Runner, args [][]byte) error {
	var dbs [2]int
	for i, which := range []replyError{"first", "second"} {
		n, ok := resp.ParseInt(args[1+i])
		if !ok || n < math.MinInt32 || n > math.MaxInt32 {
			return "ERR invalid " + which + " DB index"
		}
		dbs[i] = int(n)
	}
	if min(dbs[0], dbs[1]) < 0 || max(dbs[0], dbs[1]) >= store.Databases {
		return errNoSuchDB
	}
	if dbs[0] != dbs[1] {
		c.tx.Swap(dbs[0], dbs[1])
		for _, db := range dbs {
			c.engine.watches.Filled(c.tx, db)
		}
		c.audit("a client swapped two databases").Int("first", dbs[0]).Int("second", dbs[1])
	}
	c.out.OK()
	return nil
}
