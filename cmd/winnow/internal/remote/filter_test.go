package remote

import (
	"bufio"
	"fmt"
	"strings"
	"testing"
)

func readReply(reply string, items int) (added []bool, refusal Refusal, err error) {
	l := &link{replies: bufio.NewReader(strings.NewReader(reply))}
	head, err := l.line()
	if err != nil {
		return nil, Refusal{}, err
	}
	added = make([]bool, items)
	refusal, err = l.readAdded(head, added)
	return added, refusal, err
}

var repliesToThreeItems = map[string]string{
	"*3\r\n:1\r\n:0\r\n:1\r\n":         "[true false true] 0 <nil> <nil>",
	"*3\r\n:-1\r\n:1\r\n:-1\r\n":       "[false true false] 2 <nil> <nil>",
	"*3\r\n-ERR a\r\n:0\r\n-ERR b\r\n": "[false false false] 2 ERR a <nil>",
	"*2\r\n:1\r\n-ERR full\r\n":        "[true false false] 2 ERR full <nil>",
	"*3\r\n:1\r\n":                     "[true false false] 0 <nil> EOF",
	"*4\r\n:1\r\n:1\r\n:1\r\n:1\r\n":   `[false false false] 0 <nil> unexpected reply "*4"`,
	"*3\r\n$1\r\n1\r\n:1\r\n:1\r\n":    `[false false false] 0 <nil> unexpected reply "$1"`,
}

func TestRepliesTellNewAndRefusedItems(t *testing.T) {
	for reply, want := range repliesToThreeItems {
		added, refusal, err := readReply(reply, 3)
		if got := fmt.Sprint(added, refusal.Items, refusal.Cause, err); got != want {
			t.Errorf("%q gave %s, want %s", reply, got, want)
		}
	}
}

func FuzzReadAdded(f *testing.F) {
	for reply := range repliesToThreeItems {
		f.Add(reply)
	}
	f.Fuzz(func(t *testing.T, reply string) {
		added, refusal, _ := readReply(reply, 3)
		if fresh := strings.Count(fmt.Sprint(added), "true"); refusal.Items < 0 || fresh+refusal.Items > 3 {
			t.Errorf("%d of 3 items were new and %d refused", fresh, refusal.Items)
		}
	})
}
