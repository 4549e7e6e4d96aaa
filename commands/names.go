package commands

// A nameCache finds commands by their names exactly as clients spell them,
// which takes a fraction of the time that the catalog needs to ignore case.
type nameCache [64]struct {
	cmd      *command
	length   int
	spelling [maxNameLength]byte
}

// find returns the command of that name, or nil if there is none or it has subcommands.
func (n *nameCache) find(t *catalog, name []byte) *command {
	if len(name) == 0 {
		return nil
	}
	sample := uint32(name[0]) | uint32(name[len(name)/2])<<8 | uint32(name[len(name)-1])<<16 | uint32(len(name))<<24
	entry := &n[sample*0x9e3779b1>>26]
	if string(entry.spelling[:entry.length]) == string(name) {
		return entry.cmd
	}
	cmd := t.findTop(name)
	if cmd == nil || cmd.subcommands != nil {
		return nil
	}
	entry.cmd = cmd
	entry.length = copy(entry.spelling[:], name)
	return cmd
}
