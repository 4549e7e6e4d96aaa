package commands

import "winnow/internal/resp"

func writeStrings(w *resp.Writer, list []string) {
	w.Array(len(list))
	for _, s := range list {
		w.String(s)
	}
}

// A field is one figure of an INFO command of RedisBloom's.
type field struct {
	name  string
	value uint64
}

// writeFields writes a map from simple strings to integers.
func (c *Runner) writeFields(fields ...field) {
	c.out.Map(len(fields))
	for _, f := range fields {
		c.out.Status(f.name)
		c.out.Uint(f.value)
	}
}

// named is a flag and its name in a reply.
type named struct {
	name string
	set  bool
}

func setNames(flags ...named) (names []string) {
	for _, f := range flags {
		if f.set {
			names = append(names, f.name)
		}
	}
	return names
}
