package commands_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"winnow/server"
)

// The transcripts hold what RedisBloom answers too. These are the limits, and
// the cases in which winnow differs on purpose. A line is "COMMAND => reply",
// where "" stands for the empty string and a closing * for any text.
var sketchScripts = map[string]string{
	"a negative increment deletes": `
		CMS.INITBYDIM s 2000 5 => OK
		CMS.INCRBY s a 5 a -2 a -4 b 1 a -3 => [5 3 CMS: INCRBY underflow 1 0]
		CMS.INCRBY s a -9223372036854775808 => [CMS: INCRBY underflow]
		CMS.INFO s => [width 2000 depth 5 count 1]`,
	"an overflow changes nothing": `
		CMS.INITBYDIM s 2000 5 => OK
		CMS.INCRBY s a 5 a 4294967296 a 9223372036854775807 => [5 CMS: INCRBY overflow CMS: INCRBY overflow]
		CMS.MERGE s 2 s s WEIGHTS 9223372036854775807 9223372036854775807 => CMS: MERGE overflow
		CMS.INFO s => [width 2000 depth 5 count 5]`,
	"a source may be called weights": `
		CMS.INITBYDIM weights 2000 5 => OK
		CMS.INCRBY weights a 5 => [5]
		CMS.MERGE weights 2 weights weights => OK
		CMS.MERGE weights 1 weights weights 3 => OK
		CMS.MERGE weights 9223372036854775807 weights weights 3 => CMS: wrong number of keys/weights
		CMS.QUERY weights a => [30]`,
	"sizes past a limit": `
		CMS.INITBYDIM k 9223372036854775807 5 => CMS: invalid init arguments: *
		CMS.INITBYDIM k 10 257 => CMS: invalid init arguments: a sketch has at most 256 rows*
		CMS.INITBYPROB k 1e-320 0.1 => CMS: invalid init arguments: *
		CMS.INITBYPROB k 0.1 1e-320 => CMS: invalid init arguments: *
		CMS.INITBYPROB k nan 0.1 => CMS: invalid overestimation value
		CMS.INITBYDIM k 1000000000 5 => OOM *
		TOPK.RESERVE k 100001 => TopK: invalid k: the most is 100000
		TOPK.RESERVE k 3 8 257 0.9 => TopK: invalid depth: the most is 256
		TOPK.RESERVE k 3 8 7 nan => TopK: invalid decay*
		TOPK.RESERVE k 3 4294967295 256 0.9 => OOM *
		TDIGEST.CREATE k COMPRESSION 100001 => ERR T-Digest: compression parameter needs to be at most 100000
		DBSIZE => 0`,
	"one bad increment refuses them all": `
		TOPK.RESERVE t 3 => OK
		TOPK.INCRBY t a 5 b x c 3 => [TopK: increment must be an integer greater or equal to 0 and smaller or equal to 100,000]
		TOPK.INCRBY t a 0 => [<nil>]
		TOPK.QUERY t a => [0]
		TOPK.INFO t => [k 3 width 256 depth 4 decay 0.9]`,
	"the empty item is listed and expelled": `
		TOPK.RESERVE t 1 => OK
		TOPK.ADD t "" => [<nil>]
		TOPK.LIST t WITHCOUNT => [ 1]
		TOPK.INCRBY t a 2 b 3 => [ a]`,
	"ties go as in RedisBloom": `
		TOPK.RESERVE t 3 5000 5 0.9 => OK
		TOPK.ADD t A B C D E A A B C G D B D A E E => [<nil> <nil> <nil> A C D <nil> <nil> E <nil> B C <nil> <nil> <nil> D]`,
	"STRLEN is the size of a HyperLogLog": `
		STRLEN h => 0
		PFADD h a b => 1
		STRLEN h => 64
		TDIGEST.CREATE d => OK
		STRLEN d => WRONGTYPE *`,
	"one observation is every quantile": `
		TDIGEST.CREATE d => OK
		TDIGEST.ADD d 7.5 => OK
		TDIGEST.QUANTILE d 0 0.001 0.5 0.999 1 => [7.5 7.5 7.5 7.5 7.5]
		TDIGEST.BYREVRANK d 0 1 9223372036854775807 => [7.5 -inf -inf]
		TDIGEST.CDF d 7 7.5 8 => [0 0.5 1]`,
	"a merge of digests keeps the deadline, and refuses stray options": `
		TDIGEST.CREATE d COMPRESSION 50 => OK
		TDIGEST.ADD d 1 2 3 => OK
		EXPIREAT d 4102444800 => 1
		TDIGEST.MERGE d 1 d OVERRIDE x => ERR T-Digest: wrong keyword
		TDIGEST.MERGE d 1 d COMPRESSION 5 COMPRESSION 6 => ERR COMPRESSION is given twice*
		TDIGEST.MERGE d 9223372036854775807 d => ERR wrong number of arguments*
		TDIGEST.MERGE d 1 d COMPRESSION 50000 => OK
		TDIGEST.MERGE d 1 d OVERRIDE COMPRESSION 60000 => OK
		TDIGEST.BYRANK d 0 1 2 5 6 => [1 1 2 3 inf]
		EXPIRETIME d => 4102444800`,
	"a sample refuses all of an add that has too long an item": `
		SAMPLE.ADD s a ` + strings.Repeat("x", 1<<20+1) + ` => ERR an item of a sample has at most 1048576 bytes
		DBSIZE => 0
		SAMPLE.ADD s a ` + strings.Repeat("x", 1<<20) + ` => OK
		SAMPLE.CARD s => 2`,
	"a digest's count never wraps": `
		TDIGEST.CREATE d => OK
		TDIGEST.ADD d 1 => OK` + strings.Repeat("\nTDIGEST.MERGE d 1 d => OK", 52) + `
		TDIGEST.MERGE d 1 d => ERR T-Digest: overflow detected*
		TDIGEST.RANK d 2 => [4503599627370496]`,
}

func TestSketchCommandsGiveTheScriptedReplies(t *testing.T) {
	s, err := server.Start(server.Options{Addr: "127.0.0.1:0", Settings: map[string]string{"dir": t.TempDir(), "maxmemory": "64mb"}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	client := redis.NewClient(&redis.Options{Addr: s.Addr().String(), Protocol: 2})
	defer client.Close()
	for name, script := range sketchScripts {
		t.Run(name, func(t *testing.T) {
			for line := range strings.Lines("FLUSHALL => OK" + script) {
				checkSketchLine(t, client, strings.TrimSpace(line))
			}
		})
	}
}

func checkSketchLine(t *testing.T, client *redis.Client, line string) {
	command, want, _ := strings.Cut(line, " => ")
	var args []any
	for _, arg := range strings.Fields(command) {
		args = append(args, strings.Trim(arg, `"`))
	}
	reply, err := client.Do(t.Context(), args...).Result()
	if err != nil {
		reply = err
	}
	got := fmt.Sprint(reply)
	if prefix, open := strings.CutSuffix(want, "*"); got != want && (!open || !strings.HasPrefix(got, prefix)) {
		t.Errorf("%s: got %s, want %s", command, got, want)
	}
}
