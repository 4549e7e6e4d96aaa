package store

import (
	"sync"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// A tableList is a borrowed list of a value's tables. Saving a million keys
// would otherwise make a million lists for the collector.
type tableList struct{ list []*slab.Slab }

var tableLists = sync.Pool{New: func() any { return new(tableList) }}

func scratchTables(v value.Value) *tableList {
	l := tableLists.Get().(*tableList)
	l.list = v.AppendTables(l.list[:0])
	return l
}

func (l *tableList) size() (size int64) {
	for _, t := range l.list {
		size += t.Size()
	}
	return size
}

func (l *tableList) release() {
	clear(l.list)
	tableLists.Put(l)
}
