package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestSentinelFollowsTheLeader(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3, "--group-name", "filters")
	first, second, third := g.Leader(), g.Followers()[0], g.Followers()[1]
	c := third.Dial(3)
	eventually(t, "every member to be up", func() bool { return !strings.Contains(c.Do("SENTINEL", "SENTINELS", "filters"), "s_down") })
	checkSentinelQueries(t, third, first, second)
	checkSubscriptionReplies(t, third)

	var v2, v3 []*rawConn
	for _, m := range []*member{first, second, third} {
		v2 = append(v2, m.Dial(2))
		v2[len(v2)-1].Expect(`[ "subscribe" "+switch-master" :1 ]`, "SUBSCRIBE", "+switch-master")
		v3 = append(v3, m.Dial(3))
		v3[len(v3)-1].Expect(`>[ "psubscribe" "[+]s[dlw]*" :1 ]`, "PSUBSCRIBE", "[+]s[dlw]*")
	}
	expectEvents := func(old, leader *member, channel string) {
		t.Helper()
		switched := fmt.Sprintf(`"+switch-master" "filters 127.0.0.1 %s 127.0.0.1 %s" ]`, old.Port, leader.Port)
		aboutOld := fmt.Sprintf(`"slave %s 127.0.0.1 %s @ filters 127.0.0.1 %s" ]`, old.Announce, old.Port, leader.Port)
		for i := range v2 {
			expectReplies(t, v2[i], `[ "message" `+switched)
			for !replyMatches(`>[ "pmessage" "[+]s[dlw]*" `+switched, v3[i].Reply()) {
				t.Log("an earlier event: on a busy machine, a member can seem down for a moment")
			}
			expectReplies(t, v3[i], `>[ "pmessage" "[+]s[dlw]*" `+channel+" "+aboutOld)
		}
	}
	first.Dial(2).Expect(`+"OK"`, "GROUP", "HANDOVER", second.Announce)
	expectEvents(first, second, `"+slave"`)
	c.Expect(`>[ "subscribe" "quiet" :1 ]`, "SUBSCRIBE", "quiet")
	c.Expect("#t", "BF.ADD", "k", "a") // in RESP3 a subscriber may run any command

	second.Kill()
	v2, v3 = slices.Delete(v2, 1, 2), slices.Delete(v3, 1, 2)
	expectEvents(second, g.Settle(), `"+s"*`) // an election can be a little quicker than being found down
	awaitHas(t, c, "SENTINEL REPLICAS filters", `"flags" "s_down,slave" "s-down-time"`)

	first.Kill()
	awaitHas(t, c, "SENTINEL GET-MASTER-ADDR-BY-NAME filters", "_")
	c.Expect(`[ ]`, "SENTINEL", "MASTERS")
	c.Expect(`-"MASTERDOWN"*`, "SENTINEL", "MASTER", "filters")
	v2[1].Expect(`[ "pong" "" ]`, "PING")
}

func checkSentinelQueries(t *testing.T, asked, leader, other *member) {
	t.Helper()
	v2, v3 := asked.Dial(2), asked.Dial(3)
	v2.Expect(`[ "127.0.0.1" "`+leader.Port+`" ]`, "sentinel", "get-master-addr-by-name", "filters")
	v2.Expect(`*-1`, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster")
	for _, subcommand := range []string{"MASTER", "REPLICAS", "SLAVES", "SENTINELS"} {
		v2.Expect(`-"ERR No such master with that name"`, "SENTINEL", subcommand, "mymaster")
	}
	master := `"name" "filters" "ip" "127.0.0.1" "port" "` + leader.Port + `" "runid" ""* "flags" "master" "role-reported" "master" ` +
		`"config-epoch" ""* "num-slaves" "2" "num-other-sentinels" "2" "quorum" "2"`
	v2.Expect("[ "+master+" ]", "SENTINEL", "MASTER", "filters")
	v3.Expect("[ { "+master+" } ]", "SENTINEL", "MASTERS")
	entry := func(m *member) string {
		return fmt.Sprintf(`{ "name" %q "ip" "127.0.0.1" "port" %q`, m.Announce, m.Port)
	}
	for _, subcommand := range []string{"REPLICAS", "SLAVES", "SENTINELS"} {
		v3.Expect("[ * * ]", "SENTINEL", subcommand, "filters")
	}
	expectHas(t, v3, "SENTINEL REPLICAS filters", entry(asked), entry(other), `"flags" "slave"`, `"master-port" "`+leader.Port)
	expectHas(t, v3, "SENTINEL SENTINELS filters", entry(leader), entry(other), `"flags" "sentinel"`)
}

// checkSubscriptionReplies compares with what Redis 8.8 answers, and then tries winnow's own limits.
func checkSubscriptionReplies(t *testing.T, m *member) {
	t.Helper()
	c, other := m.Dial(2), m.Dial(3)
	c.Expect(`[ "unsubscribe" $-1 :0 ]`, "UNSUBSCRIBE")
	other.Expect(`>[ "punsubscribe" _ :0 ]`, "PUNSUBSCRIBE")
	c.Send("BF.EXISTS k a\r\nSUBSCRIBE a b a\r\nPSUBSCRIBE x*\r\nPING hi\r\nBF.EXISTS k a\r\nUNSUBSCRIBE z\r\n")
	expectReplies(t, c, `:0`, `[ "subscribe" "a" :1 ]`, `[ "subscribe" "b" :2 ]`, `[ "subscribe" "a" :2 ]`, `[ "psubscribe" "x*" :3 ]`,
		`[ "pong" "hi" ]`, `-"ERR Can't execute 'bf.exists': only (P|S)SUBSCRIBE"*`, `[ "unsubscribe" "z" :3 ]`)
	expectHas(t, other, "CLIENT LIST TYPE pubsub", "flags=P db=0 sub=2 psub=1")
	c.Send("UNSUBSCRIBE\r\nPUNSUBSCRIBE\r\nPING\r\nSUBSCRIBE a\r\nRESET\r\nPING\r\n")
	expectReplies(t, c, `[ "unsubscribe" "a" :2 ]`, `[ "unsubscribe" "b" :1 ]`, `[ "punsubscribe" "x*" :0 ]`, `+"PONG"`,
		`[ "subscribe" "a" :1 ]`, `+"RESET"`, `+"PONG"`)

	c.Expect(`-"ERR a channel or pattern may be at most 256 bytes"`, "SUBSCRIBE", "a", strings.Repeat("x", 257))
	c.Expect(`+"PONG"`, "PING")
	most := []string{"SUBSCRIBE"}
	for i := range 1024 {
		most = append(most, fmt.Sprintf("%0256d", i))
	}
	c.Send(encodeCommand(most...))
	expectReplies(t, c, slices.Repeat([]string{"*"}, 1024)...)
	c.Expect(`-"ERR a client may have at most 1024 subscriptions"`, "PSUBSCRIBE", "*")
	other.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory-clients", "256kb")
	other.Expect(`+"PONG"`, "PING")
	c.ExpectClosed()
}
