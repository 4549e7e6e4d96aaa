package redisbloom

// Missing returns how many of the items that the filter counts are in none of its
// slots. It is 0 unless the filter was saved before all its chunks had been loaded.
func (f *Cuckoo) Missing() uint64 {
	var held uint64
	for _, l := range f.layers {
		for _, word := range l.table.Words() {
			held += uint64(usedSlots(word))
		}
	}
	return f.header.Items - min(held, f.header.Items)
}
