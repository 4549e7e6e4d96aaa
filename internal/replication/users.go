package replication

import (
	"bytes"
	"fmt"
	"strconv"
)

// ForwardingOption is an option of HELLO that only another member may give. Settings.Login and Settings.Address follow it.
const ForwardingOption = "FORWARDING"

const usersMarkHead = ">2\r\n+users\r\n:"

// UsersMark returns the push that a leader puts before its reply to a forwarded change of users. The follower
// holds that reply back until it has the users of the revision, so that its client can use them at once.
func UsersMark(revision uint64) []byte { return fmt.Appendf(nil, "%s%d\r\n", usersMarkHead, revision) }

// ParseUsersMark reports whether a reply is such a push, which is not for the client.
func ParseUsersMark(reply []byte) (revision uint64, ok bool) {
	number, ok := bytes.CutPrefix(reply, []byte(usersMarkHead))
	if !ok {
		return 0, false
	}
	revision, err := strconv.ParseUint(string(bytes.TrimSpace(number)), 10, 64)
	return revision, err == nil
}
