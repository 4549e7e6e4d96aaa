package script

import (
	"bytes"

	lua "github.com/yuin/gopher-lua"

	"winnow/internal/resp"
)

// A replyReader makes a Lua value of a command's reply, which is well formed since this server wrote it.
type replyReader struct {
	m    *Machine
	rest []byte
}

func (r *replyReader) read() lua.LValue {
	m := r.m
	end := bytes.IndexByte(r.rest, '\n')
	marker, line := r.rest[0], r.rest[1:end-1]
	r.rest = r.rest[end+1:]
	switch marker {
	case '+':
		return m.newRecord("ok", m.newBytes(line))
	case '-':
		return m.newRecord("err", m.newBytes(line))
	case '#':
		return lua.LBool(line[0] == 't')
	case ',':
		x, _ := parseNumber(string(line))
		return m.newRecord("double", lua.LNumber(x))
	case '_':
		return lua.LNil
	}
	n, _ := resp.ParseInt(line)
	switch {
	case marker == ':':
		return integer(n)
	case n < 0:
		return lua.LFalse
	case marker == '$' || marker == '=':
		return r.readString(marker, int(n))
	case marker == '*':
		t := m.newTable(int(n))
		inside := insideTable(t)
		for range n {
			inside.array = append(inside.array, r.read())
		}
		return t
	}
	return r.readKeyed(marker, int(n))
}

var zero, one lua.LValue = lua.LNumber(0), lua.LNumber(1)

// integer spares most replies an allocation.
func integer(n int64) lua.LValue {
	switch n {
	case 0:
		return zero
	case 1:
		return one
	}
	return lua.LNumber(n)
}

func (r *replyReader) readString(marker byte, size int) lua.LValue {
	m := r.m
	text := r.rest[:size]
	r.rest = r.rest[size+2:]
	if marker == '$' {
		return m.newBytes(text)
	}
	format, text, _ := bytes.Cut(text, []byte(":"))
	verbatim := m.newRecord("format", m.newBytes(format))
	m.setField(verbatim, lua.LString("string"), m.newBytes(text))
	return m.newRecord("verbatim_string", verbatim)
}

// readKeyed reads a map or a set.
func (r *replyReader) readKeyed(marker byte, count int) lua.LValue {
	t := r.m.newTable(0)
	for range count {
		key := r.read()
		if marker == '%' {
			r.m.setField(t, key, r.read())
		} else {
			r.m.setField(t, key, lua.LTrue)
		}
	}
	if marker == '%' {
		return r.m.newRecord("map", t)
	}
	return r.m.newRecord("set", t)
}

// A resultWriter makes a reply of what a script returns. A table may be in it
// many times over, so the reply has a limit of its own.
type resultWriter struct {
	m     *Machine
	out   *resp.Writer
	limit int // on the length of out.Buf
}

func (w *resultWriter) write(v lua.LValue, depth int) {
	w.m.checkAlarm()
	switch v := v.(type) {
	case lua.LString:
		w.out.String(string(v))
	case lua.LNumber:
		w.out.Int(truncate(float64(v)))
	case lua.LBool:
		w.writeBool(bool(v))
	case *lua.LTable:
		if depth == maxDepth {
			w.m.raise("a script's result may be nested at most %d levels deep", maxDepth)
		}
		if !w.writeRecord(v, depth+1) {
			w.writeList(v, depth+1)
		}
	default:
		w.out.Null()
	}
	if len(w.out.Buf) > w.limit || w.out.Overflowed {
		w.m.stopForMemory()
	}
}

func (w *resultWriter) writeBool(b bool) {
	switch {
	case w.m.v3:
		w.out.Bools(b)
	case b:
		w.out.Int(1)
	default:
		w.out.Null()
	}
}

// writeList writes a table's values up to the first nil.
func (w *resultWriter) writeList(t *lua.LTable, depth int) {
	list := insideTable(t).array
	length := 0
	for length < len(list) && list[length] != lua.LNil {
		length++
	}
	w.out.Array(length)
	for _, v := range list[:length] {
		w.write(v, depth)
	}
}

// writeRecord writes a table that has a field such as err or ok, and reports whether it has.
func (w *resultWriter) writeRecord(t *lua.LTable, depth int) bool {
	if len(insideTable(t).strdict) == 0 {
		return false
	}
	if text, ok := stringField(t, "err"); ok {
		w.out.Error(text)
	} else if text, ok := stringField(t, "ok"); ok {
		w.out.Status(text)
	} else if x, ok := t.RawGetString("double").(lua.LNumber); ok {
		w.out.Float(float64(x))
	} else if text, ok := stringField(t.RawGetString("verbatim_string"), "string"); ok {
		w.out.Text(text)
	} else if text, ok := stringField(t, "big_number"); ok {
		w.out.String(text)
	} else if pairs, ok := t.RawGetString("map").(*lua.LTable); ok {
		w.out.Map(countEntries(pairs))
		for key, v := range entries(pairs) {
			w.write(key, depth)
			w.write(v, depth)
		}
	} else if members, ok := t.RawGetString("set").(*lua.LTable); ok {
		w.out.Set(countEntries(members))
		for key := range entries(members) {
			w.write(key, depth)
		}
	} else {
		return false
	}
	return true
}

func countEntries(t *lua.LTable) (count int) {
	for range entries(t) {
		count++
	}
	return count
}
