package commands

import (
	"strings"

	"winnow/commands/internal/stats"
	"winnow/internal/dump"
	"winnow/internal/resp"
	"winnow/internal/value"
)

// families lists every family of commands, in the order of the reference.
func families() []family {
	return []family{
		bloomFamily(),
		countingFamily(),
		dumpFamily(),
		cmsFamily(),
		topkFamily(),
		hllFamily(),
		tdigestFamily(),
		sampleFamily(),
		keysFamily(),
		connectionFamily(),
		transactionFamily(),
		scriptFamily(),
		serverFamily(),
		aclFamily(),
		groupFamily(),
		replicaFamily(),
	}
}

// A family is a group of commands and the types of value that they make.
type family struct {
	title    string // in the reference
	group    string // in COMMAND DOCS; "module" for RedisBloom's
	types    []*value.Type
	commands []command
}

// Types returns every type of value that commands can make, for a store to load.
func Types() (types []*value.Type) {
	for _, f := range families() {
		types = append(types, f.types...)
	}
	return append(types, dump.Any(types).Draft)
}

// A command is one row of the catalog.
type command struct {
	name  string // in lower case; a subcommand's is "parent|own"
	arity int    // arguments, with the name; -n means at least n
	flags flags
	keys  keySpec
	// scratch is how many bytes the handler keeps for each argument: see memory.go.
	scratch int
	// syntax lists the arguments: KEYWORD, name, [optional], a|b, <a group> and "x [x ...]".
	syntax  string
	summary string

	// run is called with the command's keys locked. It writes one reply, or writes nothing and returns an error.
	run func(c *Runner, args [][]byte) error
	// each stands in for run in a command that is "name key item". Consecutive
	// ones on one key arrive together, and it writes a reply for each item.
	each func(c *Runner, key []byte, items [][]byte) error

	subcommands []command
	group       string
	stats       *stats.Command
	index       int // in catalog.all
	uses        keyUses
}

type flags uint32

const (
	reads        flags = 1 << iota // reads its keys
	writes                         // may change them
	onlyDeletes                    // may run on a full disk, as a way to make room
	grows                          // may take memory
	locksAll                       // needs every lock
	scans                          // takes read locks itself, unless a transaction holds them all
	beforeAuth                     // may run before AUTH
	duringLoad                     // may run while data loads
	neverQueued                    // runs at once inside MULTI
	notInMulti                     // is refused inside MULTI
	secret                         // its arguments may hold a password
	quick                          // takes time in step with its arguments and leaves the session alone, so it may be part of a batch
	probes                         // its arguments after the key are items of a filter
	keepsCaching                   // does not use up a CLIENT CACHING before it
	runsScript                     // takes its own locks; reads and writes say what the script may do
	onLeader                       // runs on the leader of a group, though it has no keys
	setsSession                    // changes the session, and nothing else
	aboutServer                    // tells of this server, though it is not only for operators
	changesUsers                   // runs on the leader, though it has no keys
	admin                          // is for operators, and so about this server
)

func (cmd *command) is(f flags) bool { return cmd.flags&f != 0 }

func (cmd *command) accepts(args int) bool {
	return args == cmd.arity || cmd.arity < 0 && args >= -cmd.arity
}

// A keySpec says which arguments are keys.
type keySpec struct {
	first, last int // last is -1 for the final argument; first is 0 if there are none
	countAt     int // if not 0, that argument says how many more keys follow it
}

var (
	oneKey  = keySpec{first: 1, last: 1}
	twoKeys = keySpec{first: 1, last: 2}
	allKeys = keySpec{first: 1, last: -1}
	// countedKeys is "destination numkeys source [source ...]".
	countedKeys = keySpec{first: 1, last: 1, countAt: 2}
)

// each visits the keys in args. The caller has checked the number of arguments.
func (k keySpec) each(args [][]byte, visit func(key []byte)) {
	if k.first > 0 {
		for _, key := range args[k.first : (k.last+len(args))%len(args)+1] {
			visit(key)
		}
	}
	if k.countAt == 0 {
		return
	}
	if n, ok := resp.ParseInt(args[k.countAt]); ok && n > 0 {
		rest := args[k.countAt+1:]
		for _, key := range rest[:min(n, int64(len(rest)))] {
			visit(key)
		}
	}
}

// A catalog finds commands by name.
type catalog struct {
	byName map[string]*command // subcommands too
	top    []*command          // without subcommands
	all    []*command
}

const maxNameLength = 32

func newCatalog() *catalog {
	t := &catalog{byName: map[string]*command{}}
	for _, f := range families() {
		t.addFamily(f)
	}
	return t
}

func (t *catalog) addFamily(f family) {
	for i := range f.commands {
		t.top = append(t.top, &f.commands[i])
		t.add(&f.commands[i], f.group)
	}
}

func (t *catalog) add(cmd *command, group string) {
	cmd.group = group
	cmd.stats = new(stats.Command)
	cmd.index = len(t.all)
	cmd.uses = cmd.keyUses()
	t.byName[cmd.name] = cmd
	t.all = append(t.all, cmd)
	for i := range cmd.subcommands {
		t.add(&cmd.subcommands[i], group)
	}
}

// find looks up prefix+name, whatever the case of name.
func (t *catalog) find(prefix string, name []byte) *command {
	var buf [2 * maxNameLength]byte
	if len(name) > maxNameLength {
		return nil
	}
	lower := append(buf[:0], prefix...)
	for _, c := range name {
		lower = append(lower, toLower(c))
	}
	return t.byName[string(lower)]
}

// findTop looks up a command that is no subcommand.
func (t *catalog) findTop(name []byte) *command {
	cmd := t.find("", name)
	if cmd == nil || strings.Contains(cmd.name, "|") {
		return nil
	}
	return cmd
}

// resolve returns the command that args call for. If they have the wrong number
// of arguments, it returns that command together with the error.
func (t *catalog) resolve(args [][]byte) (*command, error) {
	cmd := t.findTop(args[0])
	if cmd == nil {
		return nil, errUnknownCommand(args)
	}
	if cmd.subcommands != nil && len(args) > 1 {
		sub := t.find(cmd.name+"|", args[1])
		if sub == nil {
			return nil, errUnknownSubcommand(cmd, args[1])
		}
		cmd = sub
	}
	if !cmd.accepts(len(args)) {
		return cmd, errArity
	}
	return cmd, nil
}

func toLower(c byte) byte {
	if c-'A' < 26 {
		return c + 'a' - 'A'
	}
	return c
}

// is reports whether arg is the keyword, in any case.
func is(arg []byte, keyword string) bool {
	if len(arg) != len(keyword) {
		return false
	}
	for i, c := range arg {
		if toLower(c) != toLower(keyword[i]) {
			return false
		}
	}
	return true
}
