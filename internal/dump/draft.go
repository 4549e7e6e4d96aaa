package dump

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"winnow/internal/filter/redisbloom"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

var (
	errSecondHeader = errors.New("the key holds a half-loaded value: DEL it before sending another header")
	errOtherDump    = errors.New("the chunk belongs to another dump than the key's header")
	errScattered    = fmt.Errorf("the chunks so far leave %d gaps, which is the limit: send those next to them first", maxSpans)
)

// A Family is the values that one LOADCHUNK command takes.
type Family struct {
	// Draft is the type of its half-loaded values. Their header is
	//
	//	dump id 16 | type id 1 | length | the value's header | the spans that have arrived
	Draft *value.Type

	imported *value.Type // nil if it takes only winnow's own format
	own      []*value.Type
	// drafts has Draft again under the name of each type, so that TYPE tells what a draft will be.
	drafts map[string]*value.Type
}

// Standard returns the family of the BF commands, given winnow's own types in it.
func Standard(own ...*value.Type) *Family {
	return newFamily(value.StandardDraftID, redisbloom.BloomType, own)
}

// Counting returns the family of the CF commands, given winnow's own types in it.
func Counting(own ...*value.Type) *Family {
	return newFamily(value.CountingDraftID, redisbloom.CuckooType, own)
}

// Any returns the family of every value, given all the types that a store has.
func Any(types []*value.Type) *Family {
	own := slices.DeleteFunc(slices.Clone(types), func(t *value.Type) bool {
		return t.ID == value.StandardDraftID || t.ID == value.CountingDraftID || t.ID == value.DraftID
	})
	f := &Family{own: own, drafts: map[string]*value.Type{}}
	f.Draft = &value.Type{ID: value.DraftID, Name: "draft", Decode: f.decodeDraft}
	for _, t := range own {
		f.drafts[t.Name] = &value.Type{ID: value.DraftID, Name: t.Name, Decode: f.decodeDraft}
	}
	return f
}

func newFamily(draftID byte, imported *value.Type, own []*value.Type) *Family {
	f := &Family{imported: imported, own: own}
	f.Draft = &value.Type{ID: draftID, Name: imported.Name, Decode: f.decodeDraft}
	return f
}

// A Draft is a value of which some bytes have yet to arrive. Its log is pieces, end to end.
type Draft struct {
	family   *Family
	id       id
	value    value.Value
	body     body
	received spans
}

var _ value.Draft = (*Draft)(nil)

func newID() (of id) {
	_, _ = rand.Read(of[:]) // never fails
	return of
}

// Begin returns the draft that a dump's header describes, with tables of zeros.
func (f *Family) Begin(iterator int64, data []byte, pool *slab.Pool) (*Draft, error) {
	if !IsOwn(iterator, data) {
		if f.imported == nil {
			return nil, ErrNotOwn
		}
		if iterator != 1 {
			return nil, ErrNoHeader
		}
		return f.newDraft(id{}, f.imported.ID, data, pool)
	}
	c, err := parseChunk(data)
	if err != nil {
		return nil, err
	}
	if c.kind != kindHeader {
		return nil, ErrNoHeader
	}
	return f.beginOwn(c, pool)
}

func (f *Family) beginOwn(c chunk, pool *slab.Pool) (*Draft, error) {
	r := wire.NewReader(c.content)
	typeID, size := r.Byte(), r.Word()
	d, err := f.newDraft(c.id, typeID, r.Take(r.Len()), pool)
	if err == nil && size != uint64(d.body.size()) {
		value.Free(d, pool)
		err = wire.ErrMalformed
	}
	if errors.Is(err, wire.ErrMalformed) {
		return nil, fmt.Errorf("the header does not add up: %w", err)
	}
	return d, err
}

func (f *Family) newDraft(of id, typeID byte, header []byte, pool *slab.Pool) (*Draft, error) {
	types := f.own
	inRedisFormat := of == id{}
	if inRedisFormat && f.imported == nil {
		return nil, wire.ErrMalformed
	}
	if inRedisFormat {
		types = []*value.Type{f.imported}
	}
	i := slices.IndexFunc(types, func(t *value.Type) bool { return t.ID == typeID })
	if i < 0 && f.imported == nil {
		return nil, fmt.Errorf("the dump holds a type of value (%d) that this release of winnow does not have", typeID)
	}
	if i < 0 {
		return nil, fmt.Errorf("the dump holds a kind of filter (%d) that this command does not load", typeID)
	}
	v, err := types[i].Decode(header, pool)
	if err != nil {
		return nil, err
	}
	b := body{layout: ownLayout(v), tables: tablesOf(v)}
	if inRedisFormat {
		b.layout = redisLayout(v.(redisbloom.Filter))
	}
	return &Draft{family: f, id: of, value: v, body: b}, nil
}

func (f *Family) decodeDraft(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	var of id
	copy(of[:], r.Take(len(of)))
	d, err := f.newDraft(of, r.Byte(), r.Bytes(), pool)
	if err != nil {
		return nil, err
	}
	d.received = readSpans(r, d.body.size())
	if err := r.End(); err != nil {
		value.Free(d, pool)
		return nil, err
	}
	return d, nil
}

// Type returns its family's Draft.
func (d *Draft) Type() *value.Type {
	return cmp.Or(d.family.drafts[d.value.Type().Name], d.family.Draft)
}

// Becomes returns the type of the value that the draft will be.
func (d *Draft) Becomes() *value.Type { return d.value.Type() }

// AppendHeader implements value.Value.
func (d *Draft) AppendHeader(dst []byte) []byte {
	dst = append(append(dst, d.id[:]...), d.value.Type().ID)
	return d.received.appendTo(wire.AppendBytes(dst, d.value.AppendHeader(nil)))
}

// AppendTables appends those of the value.
func (d *Draft) AppendTables(dst []*slab.Slab) []*slab.Slab { return append(dst, d.body.tables...) }

// Overhead implements value.Value.
func (d *Draft) Overhead() int64 {
	return d.value.Overhead() + 128 + 16*int64(len(d.body.tables)+len(d.received))
}

// Finished returns the value once its last byte has arrived.
func (d *Draft) Finished() value.Value {
	if len(d.received) == 1 && d.received[0] == (span{0, d.body.size()}) {
		return d.value
	}
	return nil
}

// Load takes one chunk. When it fails it has changed nothing.
func (d *Draft) Load(iterator int64, data []byte, e *value.Edit) error {
	start := len(e.Log)
	log, err := d.appendChunk(e.Log, iterator, data)
	if err != nil || len(log) == start {
		return err
	}
	s, err := d.body.checkPiece(log[start:])
	if err != nil {
		return errMisfit
	}
	if !d.received.hasRoomFor(s) {
		return errScattered
	}
	e.Log = log
	return d.Apply(log[start:], e.Pool)
}

// appendChunk appends a chunk as a piece. A header that comes again appends nothing.
func (d *Draft) appendChunk(dst []byte, iterator int64, data []byte) ([]byte, error) {
	if d.id == (id{}) {
		return d.appendRedisChunk(dst, iterator, data)
	}
	c, err := parseChunk(data)
	switch {
	case !IsOwn(iterator, data):
		return nil, errOtherDump
	case err != nil:
		return nil, err
	case c.id != d.id && c.kind == kindHeader:
		return nil, errSecondHeader
	case c.id != d.id:
		return nil, errOtherDump
	case c.kind == kindHeader:
		return dst, nil
	case c.kind != kindPiece || len(c.content) == 0:
		return nil, errMisfit
	default:
		return append(dst, c.content...), nil
	}
}

func (d *Draft) appendRedisChunk(dst []byte, iterator int64, data []byte) ([]byte, error) {
	switch {
	case isOwnIterator(iterator):
		return nil, errOtherDump
	case iterator != 1:
		return appendRawPiece(dst, span{iterator - 1 - int64(len(data)), iterator - 1}, data), nil
	case len(d.received) > 0 || !bytes.Equal(data, d.value.AppendHeader(nil)):
		// Two filters can have equal headers, so what has arrived may be another's.
		return nil, errSecondHeader
	}
	return dst, nil
}

// Apply implements value.Value.
func (d *Draft) Apply(log []byte, _ *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		s := d.body.readPiece(r, store)
		if r.Err() == nil {
			d.received = d.received.with(s)
		}
	}
	return r.Err()
}
