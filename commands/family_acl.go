package commands

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"winnow/internal/acl"
	"winnow/internal/resp"
)

func aclFamily() family {
	return family{title: "Users", group: "server", commands: []command{
		container("acl", "Commands about users.", []command{
			{name: "setuser", arity: -3, flags: admin | secret | changesUsers, run: aclSetUser, syntax: "username [rule [rule ...]]",
				summary: "Makes or changes a user: by all of the rules or none."},
			{name: "deluser", arity: -3, flags: admin | changesUsers, run: aclDelUser, syntax: "username [username ...]",
				summary: "Deletes users, and closes their connections."},
			{name: "getuser", arity: 3, flags: admin, run: aclGetUser, syntax: "username", summary: "Describes a user."},
			{name: "list", arity: 2, flags: admin, run: aclList, summary: "Gives each user's rules, as aclfile holds them."},
			{name: "users", arity: 2, flags: admin, run: aclUsers, summary: "Names the users."},
			{name: "whoami", arity: 2, run: aclWhoAmI, summary: "Names the connection's user."},
			{name: "cat", arity: -2, run: aclCat, syntax: "[category]", summary: "Names the categories, or the commands of one."},
			{name: "dryrun", arity: -4, flags: admin | secret, run: aclDryRun, syntax: "username command [argument [argument ...]]",
				summary: "Tells whether a user may run a command."},
			{name: "genpass", arity: -2, run: aclGenPass, syntax: "[bits]", summary: "Makes a random password, of 256 bits unless told otherwise."},
			{name: "log", arity: -2, flags: admin, run: aclLog, syntax: "[count|RESET]", summary: "Lists the latest refused logins, commands and keys."},
			{name: "load", arity: 2, flags: admin | notInMulti | changesUsers, run: aclLoad,
				summary: "Replaces the users by those of aclfile. A bad file changes nothing."},
			{name: "save", arity: 2, flags: admin | notInMulti, run: aclSave, summary: "Writes the users to aclfile."},
		}),
	}}
}

func aclGetUser(c *Runner, args [][]byte) error {
	user := c.engine.users.Latest().Get(string(clipName(args[2])), c.engine.host.Config().Password)
	if user == nil {
		c.out.Null()
		return nil
	}
	c.out.Map(6)
	c.out.String("flags")
	flags := user.Flags()
	c.out.Set(len(flags))
	for _, flag := range flags {
		c.out.String(flag)
	}
	c.out.String("passwords")
	writeStrings(&c.out, user.Hashes())
	for _, text := range []string{"commands", user.CommandRules(), "keys", user.KeyRules(), "channels", user.ChannelRules(), "selectors"} {
		c.out.String(text)
	}
	c.out.Array(0)
	return nil
}

// clipName cuts a name or a rule that is too long, to a length that still is. So no large argument is ever copied.
func clipName(word []byte) []byte { return word[:min(len(word), acl.MaxWord+1)] }

func aclList(c *Runner, _ [][]byte) error {
	writeStrings(&c.out, c.engine.users.Latest().Lines(c.engine.host.Config().Password))
	return nil
}

func aclUsers(c *Runner, _ [][]byte) error {
	writeStrings(&c.out, c.engine.users.Latest().Names())
	return nil
}

func aclWhoAmI(c *Runner, _ [][]byte) error {
	c.out.String(c.session.userName())
	return nil
}

func errSubcommandArguments(args [][]byte) error {
	return fmt.Errorf("unknown subcommand or wrong number of arguments for '%s'. Try %s HELP.", args[1], strings.ToUpper(string(args[0])))
}

func aclCat(c *Runner, args [][]byte) error {
	switch len(args) {
	case 2:
		writeStrings(&c.out, acl.Categories)
		return nil
	case 3:
		if !slices.ContainsFunc(acl.Categories, func(name string) bool { return is(args[2], name) }) {
			return fmt.Errorf("Unknown category '%s'", clip(args[2]))
		}
		c.writeCommandNames(inCategory(args[2]))
		return nil
	}
	return errSubcommandArguments(args)
}

func inCategory(category []byte) func(*command) bool {
	return func(cmd *command) bool {
		return slices.ContainsFunc(cmd.categories(), func(name string) bool { return is(category, name) })
	}
}

func aclDryRun(c *Runner, args [][]byte) error {
	user := c.engine.users.Latest().Get(string(clipName(args[2])), "")
	if user == nil {
		return fmt.Errorf("User '%s' not found", clip(args[2]))
	}
	tried := args[3:]
	cmd, err := c.engine.catalog.resolve(tried)
	switch {
	case cmd == nil:
		return fmt.Errorf("Command '%s' not found", clip(tried[0]))
	case err != nil:
		return replyError(errorText(err, cmd))
	}
	if d := denialFor(user, cmd, tried); d != nil {
		c.out.String(d.explain())
	} else {
		c.out.OK()
	}
	return nil
}

func aclGenPass(c *Runner, args [][]byte) error {
	const maxBits = 4096
	bits, ok := int64(256), true
	if len(args) > 2 {
		bits, ok = resp.ParseInt(args[2])
	}
	switch {
	case len(args) > 3:
		return errSubcommandArguments(args)
	case !ok:
		return errInteger
	case bits < 1 || bits > maxBits:
		return errors.New("ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096")
	}
	random := make([]byte, (bits+7)/8)
	_, _ = rand.Read(random) // it never fails
	c.out.String(hex.EncodeToString(random)[:(bits+3)/4])
	return nil
}

func aclLog(c *Runner, args [][]byte) error {
	count, ok := int64(10), true
	switch {
	case len(args) > 3:
		return errSubcommandArguments(args)
	case len(args) == 3 && is(args[2], "RESET"):
		c.engine.refusals.Reset()
		c.out.OK()
		return nil
	case len(args) == 3:
		count, ok = resp.ParseInt(args[2])
	}
	if !ok {
		return errInteger
	}
	entries := c.engine.refusals.Latest(count)
	c.out.Array(len(entries))
	for _, e := range entries {
		writeLogEntry(&c.out, e)
	}
	return nil
}

func writeLogEntry(w *resp.Writer, e acl.LogEntry) {
	w.Map(10)
	w.String("count")
	w.Int(e.Count)
	for _, text := range []string{"reason", e.Reason, "context", e.Context, "object", e.Object, "username", e.User, "age-seconds"} {
		w.String(text)
	}
	w.Float(float64(time.Since(e.Updated).Milliseconds()) / 1000)
	w.String("client-info")
	w.String(e.Client)
	w.String("entry-id")
	w.Int(e.ID)
	w.String("timestamp-created")
	w.Int(e.Created.UnixMilli())
	w.String("timestamp-last-updated")
	w.Int(e.Updated.UnixMilli())
}
