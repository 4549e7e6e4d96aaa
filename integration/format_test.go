package integration

import (
	"encoding/hex"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
)

var writeFormatFixture = flag.String("write-format-fixture", "", "have TestEveryRecordSurvivesARestart keep its data directory at this new `path`")

// Dumps from RedisBloom 8.8: a standard filter of old1 and old2, and a counting one with old2 twice.
const (
	importedBloomHeader = "1 0x02000000000000000100000005000000020000002000000000000000000100000000000002000000000000007b14ae47e17a743f" +
		"e9862fb2350e264008000000140000000000000000"
	importedBloomChunk   = "33 0x0000200200000008008000100000800024000000002100080042000008800200"
	importedCuckooHeader = "1 0x0300000000000000080000000000000000000000000000000100000000000000020014000100"
	importedCuckooChunk  = "17 0x0000000057570000000000000000eb00"
)

// formatScript makes every type of value, with every kind of record. It runs before
// the snapshot and again after it, with @ standing for "saved:" and then "logged:".
// 1..n is that many items.
const formatScript = `
BF.INSERT @grown CAPACITY 4 ERROR 0.001 SEED 7 ITEMS 1..20
BF.INSERT @blocked CAPACITY 2000 ITEMS 1..3
BF.RESERVE @empty 0.01 10000000
BF.INSERT @window CAPACITY 4 WINDOW 3153600000 ITEMS 1..6
BF.INSERT @merged CAPACITY 4 ERROR 0.001 SEED 7 ITEMS 1
BF.MERGE @merged @grown
BF.MADD @cleared 1..3
BF.CLEAR @cleared
CF.INSERT @cuckoo CAPACITY 8 ERROR 0.0001 ITEMS 1..40 1 1 1 1
CF.DEL @cuckoo 2
CF.COMPACT @cuckoo
CF.INSERT @counters CAPACITY 50 KIND BLOOM ITEMS 1..3 1
CF.DEL @counters 2
BF.LOADCHUNK @imported ` + importedBloomHeader + `
BF.LOADCHUNK @imported ` + importedBloomChunk + `
BF.MADD @imported 1..30
CF.LOADCHUNK @imported-cuckoo ` + importedCuckooHeader + `
CF.LOADCHUNK @imported-cuckoo ` + importedCuckooChunk + `
CF.INSERT @imported-cuckoo ITEMS 1..30
CF.DEL @imported-cuckoo old2
BF.LOADCHUNK @half ` + importedBloomHeader + `
CF.LOADCHUNK @half-cuckoo ` + importedCuckooHeader + `
CMS.INITBYDIM @cms 20 3
CMS.INCRBY @cms a 5 b 2
CMS.MERGE @cms 2 @cms @cms WEIGHTS 1 2
TOPK.RESERVE @topk 2 8 3 0.9
TOPK.ADD @topk a b a c a b
TOPK.INCRBY @topk a 4
PFADD @hll 1..3
PFADD @hll 4
PFADD @dense 0
PFADD @dense 1..4000
PFMERGE @dense @hll
TDIGEST.CREATE @digest COMPRESSION 10
TDIGEST.ADD @digest 1..100
TDIGEST.MERGE @digest 1 @digest
CF.ADD @moving a
PEXPIREAT @moving 9000000000000
COPY @moving @copy DB 15
RENAME @moving @renamed
BF.ADD @deleted a
DEL @deleted
BF.INSERT @expired PX 1 ITEMS a`

// formatAnswers are commands, and after => their replies.
const formatAnswers = `
BF.MEXISTS @grown 1 20 21 => [ :1 :1 :0 ]
BF.INFO @grown FILTERS => [ :3 ]
BF.MEXISTS @blocked 1..4 => [ :1 :1 :1 :0 ]
BF.INFO @empty CAPACITY => [ :10000000 ]
BF.MEXISTS @window 1 6 7 => [ :1 :1 :0 ]
BF.CARD @window => :6
BF.MEXISTS @merged 1 20 21 => [ :1 :1 :0 ]
BF.CARD @cleared => :0
CF.MEXISTS @cuckoo 2 3 40 41 => [ :0 :1 :1 :0 ]
CF.COUNT @cuckoo 1 => :5
CF.MEXISTS @counters 1..4 => [ :1 :0 :1 :0 ]
CF.COUNT @counters 1 => :2
BF.MEXISTS @imported old1 old2 30 31 => [ :1 :1 :1 :0 ]
CF.MEXISTS @imported-cuckoo old1 30 => [ :1 :1 ]
CF.COUNT @imported-cuckoo old2 => :1
BF.EXISTS @half old1 => -"ERR the filter is not fully loaded"*
BF.LOADCHUNK @half ` + importedBloomChunk + ` => +"OK"
BF.EXISTS @half old1 => :1
CF.LOADCHUNK @half-cuckoo ` + importedCuckooChunk + ` => +"OK"
CF.COUNT @half-cuckoo old2 => :2
CMS.QUERY @cms a b c => [ :15 :6 :0 ]
TOPK.LIST @topk WITHCOUNT => [ "a" :7 "b" :2 ]
PFCOUNT @hll => :4
PFCOUNT @dense => :3920..4080
TDIGEST.MAX @digest => "100"
TDIGEST.RANK @digest 1000 => [ :200 ]
PEXPIRETIME @renamed => :9000000000000
EXISTS @moving @deleted @expired @copy => :0
SELECT 15 => +"OK"
CF.COUNT @copy a => :1
PEXPIRETIME @copy => :9000000000000
SELECT 0 => +"OK"`

// What the log does to keys of the snapshot.
const (
	formatBeforeSave = "CF.ADD both a\nCOPY both flushed DB 2\nSAVE"
	formatAfterSave  = "MULTI\nCF.ADD both a\nSELECT 2\nFLUSHDB\nSELECT 0\nEXEC"
	formatAcrossSave = "CF.COUNT both a => :2\nSELECT 2 => +\"OK\"\nDBSIZE => :0"
)

func formatArgs(command string) (args []string) {
	for _, word := range strings.Fields(command) {
		var from, to int
		if _, err := fmt.Sscanf(word, "%d..%d", &from, &to); err == nil {
			for ; from < to; from++ {
				args = append(args, fmt.Sprint(from))
			}
			word = fmt.Sprint(to)
		} else if digits, ok := strings.CutPrefix(word, "0x"); ok {
			data, _ := hex.DecodeString(digits)
			word = string(data)
		}
		args = append(args, word)
	}
	return args
}

func runFormatScript(c *rawConn, script, prefix string) {
	for line := range strings.Lines(strings.ReplaceAll(strings.TrimSpace(script), "@", prefix)) {
		command, want, checked := strings.Cut(line, " => ")
		if got := c.Do(formatArgs(command)...); checked && !replyMatches(want, got) || !checked && strings.Contains(got, `-"`) {
			c.t.Errorf("%s\ngot %.200s", strings.TrimSpace(line), got)
		}
	}
}

// With -write-format-fixture this makes a fixture. That of a released format is never made again.
func TestEveryRecordSurvivesARestart(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	runFormatScript(c, formatScript+"\n"+formatBeforeSave, "saved:")
	runFormatScript(c, formatScript+"\n"+formatAfterSave, "logged:")
	c.Send("SHUTDOWN NOSAVE\r\n")
	s.Wait()
	checkFormatAnswers(t, s.Dir)
	if *writeFormatFixture != "" && !t.Failed() {
		if err := os.CopyFS(*writeFormatFixture, os.DirFS(s.Dir)); err != nil {
			t.Fatal(err)
		}
	}
}

func checkFormatAnswers(t *testing.T, dir string) {
	dir = dataDirWith(t, dataFiles(t, dir))
	expectCheck(t, 0, []string{dir}, "OK: ")
	c := launch{Dir: dir}.start(t).Dial(2)
	runFormatScript(c, formatAnswers, "saved:")
	runFormatScript(c, formatAnswers, "logged:")
	runFormatScript(c, formatAcrossSave, "")
}

func TestFormat1StillLoads(t *testing.T) {
	t.Parallel()
	checkFormatAnswers(t, "testdata/format-1")
}
