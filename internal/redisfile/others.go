package redisfile

import (
	"cmp"
	"slices"
)

const (
	// maxNamedBytes bounds the memory for the names of other keys.
	maxNamedBytes = 16 << 20
	// namedOverhead is about what a name takes besides its bytes.
	namedOverhead = 128
)

// An OtherKey is a key of a type that winnow does not hold.
type OtherKey struct {
	DB   int
	Name string
	// Type is what Redis's TYPE answers, as far as that can be told from the command that made the key.
	Type     string
	Deadline int64
}

// OtherKeys follows which keys of other types Redis holds, without their values.
// So it does not see that a list, say, has gone with its last element. It knows
// about a hundred thousand keys by name. Further ones it only counts, and those
// leave the count only when their database is flushed. The zero value is empty.
type OtherKeys struct {
	dbs   map[int]*otherDB
	bytes int
}

type otherDB struct {
	named   map[string]OtherKey // whose DB is not kept, so that a swap need not visit them
	bytes   int
	unnamed int64
}

func (o *OtherKeys) db(number int) *otherDB {
	if o.dbs == nil {
		o.dbs = map[int]*otherDB{}
	}
	if o.dbs[number] == nil {
		o.dbs[number] = &otherDB{named: map[string]OtherKey{}}
		o.charge(o.dbs[number], namedOverhead)
	}
	return o.dbs[number]
}

func (o *OtherKeys) charge(db *otherDB, bytes int) {
	db.bytes += bytes
	o.bytes += bytes
}

// Find returns a key that is known by name.
func (o *OtherKeys) Find(db int, name []byte) (key OtherKey, found bool) {
	if d := o.dbs[db]; d != nil {
		key, found = d.named[string(name)]
		key.DB = db
	}
	return key, found
}

// Add notes a key that Redis did not have before.
func (o *OtherKeys) Add(key OtherKey) {
	if db, named := o.name(key); !named {
		db.unnamed++
	}
}

// Set notes a key that Redis may have had before, perhaps as one of those that are only counted.
func (o *OtherKeys) Set(key OtherKey) {
	if db, named := o.name(key); !named {
		db.unnamed = max(db.unnamed, 1)
	}
}

func (o *OtherKeys) name(key OtherKey) (db *otherDB, named bool) {
	if o.dbs[key.DB] == nil && o.bytes > 2*maxNamedBytes {
		key.DB = -1 // no Redis has so many databases, but a damaged file may
	}
	db = o.db(key.DB)
	if _, known := db.named[key.Name]; !known {
		size := len(key.Name) + namedOverhead
		if o.bytes+size > maxNamedBytes {
			return db, false
		}
		o.charge(db, size)
	}
	db.named[key.Name] = key
	return db, true
}

// Remove forgets a key, and returns it if it was known by name.
func (o *OtherKeys) Remove(db int, name []byte) (key OtherKey, found bool) {
	key, found = o.Find(db, name)
	if found {
		o.forget(o.dbs[db], key.Name)
	}
	return key, found
}

func (o *OtherKeys) forget(db *otherDB, name string) {
	delete(db.named, name)
	o.charge(db, -len(name)-namedOverhead)
}

// Flush forgets the keys of a database.
func (o *OtherKeys) Flush(db int) {
	if d := o.dbs[db]; d != nil {
		o.bytes -= d.bytes
		delete(o.dbs, db)
	}
}

// Swap exchanges the keys of two databases.
func (o *OtherKeys) Swap(a, b int) {
	first, second := o.dbs[a], o.dbs[b]
	delete(o.dbs, a)
	delete(o.dbs, b)
	if first != nil {
		o.dbs[b] = first
	}
	if second != nil {
		o.dbs[a] = second
	}
}

// Expire forgets the keys whose deadlines are not after now.
func (o *OtherKeys) Expire(now int64) {
	for _, db := range o.dbs {
		for name, key := range db.named {
			if key.Deadline != 0 && key.Deadline <= now {
				o.forget(db, name)
			}
		}
	}
}

// Count returns how many keys there are.
func (o *OtherKeys) Count() (n int64) {
	for _, db := range o.dbs {
		n += int64(len(db.named)) + db.unnamed
	}
	return n
}

// Named returns the keys that are known by name, in the order of databases and names.
func (o *OtherKeys) Named() (keys []OtherKey) {
	for number, db := range o.dbs {
		for _, key := range db.named {
			key.DB = number
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(a, b OtherKey) int { return cmp.Or(cmp.Compare(a.DB, b.DB), cmp.Compare(a.Name, b.Name)) })
	return keys
}
