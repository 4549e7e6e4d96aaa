package redisfile

// A value does not say how long it is, so one of another type is passed over field by field.

// A layout is one way in which Redis saves one of its own types.
type layout struct {
	name string // as TYPE answers
	// shape lists the fields. S is a string, L a number, 8 eight raw bytes, and {x}
	// a number followed by that many x. A is the whole of an array.
	shape string
}

const (
	streamHead = "{SS}LLLLLLLL"
	// streamGroup is a group's name and position, its pending entries and its consumers.
	streamGroup = "SLLL{888L}{S88{88}}"
	// streamProducers is what a stream remembers in order to drop an entry that is sent twice.
	streamProducers = "LL{S{SLL}}LL"
)

// layouts is indexed by the type byte.
var layouts = [256]layout{
	1:  {"list", "{S}"},
	2:  {"set", "{S}"},
	4:  {"hash", "{SS}"},
	5:  {"zset", "{S8}"},
	10: {"list", "S"},
	11: {"set", "S"},
	12: {"zset", "S"},
	13: {"hash", "S"},
	14: {"list", "{S}"},
	15: {"stream", "{SS}LLL{SLL{888L}{S8{88}}}"},
	16: {"hash", "S"},
	17: {"zset", "S"},
	18: {"list", "{LS}"},
	19: {"stream", streamHead + "{SLLL{888L}{S8{88}}}"},
	20: {"set", "S"},
	21: {"stream", streamHead + "{" + streamGroup + "}"},
	24: {"hash", "8{LSS}"},
	25: {"hash", "8S"},
	26: {"stream", streamHead + "{" + streamGroup + "}" + streamProducers},
	27: {"stream", streamHead + "{" + streamGroup + "{88}}" + streamProducers},
	28: {"array", "A"},
}

// valkeyHash is the first type byte to which Redis and Valkey give different meanings.
const valkeyHash = 22

func otherLayout(typeByte byte, valkey bool) (_ layout, known bool) {
	switch {
	case valkey && typeByte == valkeyHash:
		return layout{"hash", "{SS8}"}, true
	case valkey && typeByte > valkeyHash:
		return layout{}, false
	}
	return layouts[typeByte], layouts[typeByte].name != ""
}

// skip passes over the fields that shape lists.
func (r *snapshotReader) skip(shape string) {
	for i := 0; i < len(shape); i++ {
		switch shape[i] {
		case 'S':
			r.SkipString()
		case 'L':
			r.Number()
		case '8':
			r.Skip(8)
		case 'A':
			r.skipArray()
		case '{':
			end := closingBrace(shape, i)
			for n := r.Number(); n > 0 && r.Err() == nil; n-- {
				r.skip(shape[i+1 : end])
			}
			i = end
		}
	}
}

func closingBrace(shape string, opening int) int {
	depth := 0
	for i := opening; ; i++ {
		switch shape[i] {
		case '{':
			depth++
		case '}':
			depth--
		}
		if depth == 0 {
			return i
		}
	}
}

func (r *snapshotReader) skipArray() {
	const text, integer, float, shortText = 0, 1, 2, 3
	count := r.Number()
	if hasCursor := r.Number() == 1; hasCursor {
		r.Number()
	}
	for ; count > 0 && r.Err() == nil; count-- {
		r.Number() // the element's index
		kind := r.Number()
		switch kind {
		case text, shortText:
			r.SkipString()
		case integer, float:
			r.Skip(8)
		default:
			r.Damaged("an array's element is of the unknown kind %d", kind)
		}
	}
}
