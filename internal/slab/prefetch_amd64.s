#include "textflag.h"

// func prefetch(p unsafe.Pointer)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVQ       p+0(FP), AX
	PREFETCHT0 (AX)
	RET

// func prefetchAll(words *uint64, indexes []int)
TEXT ·prefetchAll(SB), NOSPLIT, $0-32
	MOVQ  words+0(FP), AX
	MOVQ  indexes_base+8(FP), SI
	MOVQ  indexes_len+16(FP), CX
	TESTQ CX, CX
	JZ    done

next:
	MOVQ       (SI), BX
	PREFETCHT0 (AX)(BX*8)
	ADDQ       $8, SI
	DECQ       CX
	JNZ        next

done:
	RET

// func prefetchEach(words []*uint64)
TEXT ·prefetchEach(SB), NOSPLIT, $0-24
	MOVQ  words_base+0(FP), SI
	MOVQ  words_len+8(FP), CX
	TESTQ CX, CX
	JZ    done

next:
	MOVQ       (SI), BX
	PREFETCHT0 (BX)
	ADDQ       $8, SI
	DECQ       CX
	JNZ        next

done:
	RET

// func prefetchAddresses(addresses []Address)
TEXT ·prefetchAddresses(SB), NOSPLIT, $0-24
	JMP ·prefetchEach(SB)
